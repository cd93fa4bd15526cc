"""The nodes of regions as a domain, with covariates from the regions' columns or from rasters."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_stslr._data.clock import Clock
from xr_stslr._data.covariates import stored
from xr_stslr._data.domain import Domain, TargetDomain
from xr_stslr._data.raster_covariates import assign_covariates
from xr_stslr._data.rasters import Rasters
from xr_stslr._data.regions import Regions
from xr_stslr._data.targets import Targets
from xr_stslr._messages import StslrWarning, count, some, warn
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array

# Nodes on a coast may fall just off a raster. Losing this share of an area is worth no remark.
_LEAST_LOSS = 0.02


@dataclass(frozen=True, eq=False)
class RegionDomain(Domain):
    """Each site is a node of the region `owner` of `of_regions`, whose covariates it shares.

    Those that were sampled from rasters come instead from its place among the `rows` of `of_nodes`.
    """

    of_regions: TargetDomain
    owner: Array
    of_nodes: TargetDomain | None
    rows: Array

    def __getitem__(self, nodes: Array) -> RegionDomain:
        return replace(
            self, sites=self.sites[nodes], owner=self.owner[nodes], rows=self.rows[nodes]
        )

    @property
    def known(self) -> xr.Dataset:
        """A Dataset that has the name of each covariate on offer."""
        ds = self.of_regions.targets.dataset
        sampled = () if self.of_nodes is None else self.of_nodes.targets.dataset.variables
        return xr.Dataset(dict.fromkeys([*ds.variables, *sampled], np.nan))

    def covariate(self, name: str, units: str | None, *, gaps: bool = False) -> Values:
        source: TargetDomain = self.of_regions
        rows = self.owner
        if self.of_nodes is not None:
            sampled = self.of_nodes.targets.dataset
            if stored(sampled, name)[0] in sampled.variables:
                source = self.of_nodes
                rows = self.rows
        column = source.covariate(name, units, gaps=gaps)
        return column[rows] if len(column) > 1 else column


def region_domain(
    regions: Regions, clock: Clock, stamps: Array, rasters: Rasters | None
) -> tuple[Regions, RegionDomain]:
    """The regions come back without the nodes at which a static raster has no value."""
    of_regions = TargetDomain.of(regions.targets, clock, stamps)
    of_nodes = None
    if rasters is not None:
        ds = _sampled(regions, clock, stamps, rasters)
        kept = _covered(regions, ds)
        regions = regions[kept]
        nodes = Targets(ds.isel(station=kept), ("station",), regions.sites, regions.sites.space)
        of_nodes = TargetDomain.of(nodes, clock, stamps)
    rows = np.arange(len(regions.owner))
    domain = RegionDomain(
        regions.sites, clock, of_regions.days, of_regions, regions.owner, of_nodes, rows
    )
    return regions, domain


def _sampled(regions: Regions, clock: Clock, stamps: Array, rasters: Rasters) -> xr.Dataset:
    sites = regions.sites
    coords = sites.space.coordinates(sites.x, sites.y, ("station", "station"))
    coords["time"] = xr.Variable("time", clock.coordinate(stamps), clock.attrs)
    with warnings.catch_warnings():
        # The gaps are reported by region, and not by node.
        warnings.filterwarnings("ignore", ".*Those values are NaN", StslrWarning)
        return assign_covariates(xr.Dataset(coords=coords), rasters)


def _covered(regions: Regions, ds: xr.Dataset) -> Array:
    """The nodes that have every static covariate."""
    static = {name: v.values for name, v in ds.variables.items() if v.dims == ("station",)}
    placed = regions.sites.placed
    lacking = placed & ~np.isfinite(list(static.values())).all(axis=0)
    lost = np.bincount(regions.owner, regions.weights * lacking)
    rasters = some(name for name, values in static.items() if np.isnan(values[placed]).any())
    names = regions.targets.sites.names
    if (bare := np.bincount(regions.owner, ~lacking) == 0).any():
        raise ValueError(
            f"The covariate {rasters} has no value in {count(bare.sum(), 'region')} "
            f"({some(names[bare])}). Extend or fill the raster, or drop those."
        )
    if (partly := lost > _LEAST_LOSS).any():
        warn(
            f"The covariate {rasters} is missing in up to {lost.max():.0%} of the area of "
            f"{count(partly.sum(), 'region')} ({some(names[partly])}). Their means are over the "
            "rest. Extend or fill the raster to count all of it."
        )
    return np.flatnonzero(~lacking)
