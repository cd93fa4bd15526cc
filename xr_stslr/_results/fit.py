"""The result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._fit.options import FitOptions
from xr_stslr._marginal.power import Transform
from xr_stslr._mean.fitted import FittedTrend

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Source:
    """What was fitted, and in which units."""

    name: str
    units: str
    distance_unit: str
    lag_unit: str
    stations: int
    times: int
    readings: int


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """A covariance model and a trend, fitted to a record. Made by `fit` and `load_fit`.

    Attributes
    ----------
    model : Model
        The covariance of the residuals, after any transform.
    stderr : dict
        Standard errors by parameter. NaN where one is fixed, on a bound, or cannot be given
        honestly; `notes` says why.
    trend : FittedTrend
        Its ``terms``, ``coefficients``, ``r`` and ``p_value``.
    spatial_variogram, temporal_variogram : xarray.Dataset
        The empirical marginals of the residuals.
    variogram : xarray.Dataset or None
        Their joint surface. For large records it is kept only by ``method="surface"``.
    warnings, notes : tuple of str
        What calls for a second look, and what is only worth knowing.
    log_likelihood, aic : float or None
        For ``method="likelihood"``, in the data's original units.
    """

    model: Model
    stderr: dict[str, float]
    trend: FittedTrend
    spatial_variogram: xr.Dataset
    temporal_variogram: xr.Dataset
    variogram: xr.Dataset | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    log_likelihood: float | None
    aic: float | None
    _transform: Transform | None
    _source: Source
    _options: FitOptions

    @property
    def params(self) -> dict[str, float]:
        """The model's parameters by name."""
        return self.model.params

    @property
    def method(self) -> str:
        """As given to `fit`."""
        return self._options.method

    @property
    def transform(self) -> str | None:
        """The name of the transform, if there is one."""
        return self._options.transform

    @property
    def power(self) -> float | None:
        """The transform's power: 0 for the logarithm, 0.5 for the root, or Box-Cox's estimate."""
        return None if self._transform is None else self._transform.power

    def __repr__(self) -> str:
        from xr_stslr._results.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from xr_stslr._results.summary import as_html

        return as_html(self)

    def plot(self, *, surface: bool = False) -> Figure:
        """Draw both marginal variograms with the fitted curves, and the joint one if `surface`.

        Needs matplotlib.
        """
        from xr_stslr._results.fit_plot import plot_fit

        return plot_fit(self, surface=surface)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `load_fit`. An older file is replaced whole or not at all."""
        from xr_stslr._results.storage import save_fit

        save_fit(self, path)
