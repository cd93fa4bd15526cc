"""Fit a model to empirical variograms, and find the standard errors of doing so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance.model import Model, kernel_of, nuggets_of
from xr_stslr._fit.search import Search
from xr_stslr._types import Array
from xr_stslr._variogram.empirical import EmpiricalVariograms
from xr_stslr._variogram.semivariances import ALL_PAIRS, Semivariances


@dataclass(frozen=True)
class Estimate:
    """A point of a search with its covariance, or else the reason why that is unknown.

    `unseen` marks the parameters about which the method can say nothing.
    """

    x: Array
    covariance: Array | str
    unseen: Array
    settled: bool = True


def _jacobian(rows: Semivariances, search: Search, x: Array) -> Array:
    here = rows.misfit(search.model(x))
    columns = []
    for k, high in enumerate(search.bounds[1]):
        step = np.zeros_like(x)
        step[k] = 1e-6 if x[k] + 1e-6 < high else -1e-6
        columns.append((rows.misfit(search.model(x + step)) - here) / step[k])
    return np.reshape(columns, (len(x), len(here))).T


def _descend(rows: Semivariances, search: Search, starts: list[Array], free: Array) -> Array:
    """The best minimum reached from the starts, moving the `free` entries to match the rows."""
    if not free.any():
        return starts[0]
    low, high = (bound[free] for bound in search.bounds)

    def misfit(moved: Array, start: Array) -> Array:
        x = start.copy()
        x[free] = moved
        return rows.misfit(search.model(x))

    def descend(start: Array, tolerance: float) -> tuple[float, Array]:
        inside = np.clip(start[free], low + 1e-9, high - 1e-9)
        tolerances = {"ftol": tolerance, "xtol": tolerance, "gtol": tolerance / 1e3}
        found = scipy.optimize.least_squares(
            misfit, inside, bounds=(low, high), args=(start,), max_nfev=150, **tolerances
        )
        x = start.copy()
        x[free] = found.x
        return found.cost, x

    distinct = {x[free].tobytes(): x for x in starts[1:]}
    promising = sorted(distinct.values(), key=lambda x: float((misfit(x[free], x) ** 2).sum()))
    _, best = min(
        (descend(x, 1e-3) for x in [starts[0], *promising[:3]]), key=lambda found: found[0]
    )
    return search.snapped(descend(best, 1e-11)[1])


def fit_variograms(
    empirical: EmpiricalVariograms, search: Search, start: Array | None, *, staged: bool
) -> Estimate:
    """Weighted least squares. If `staged`, what the temporal rows see is fitted to them first."""
    rows = empirical.rows
    starts = search.starts()
    sees = np.abs(_jacobian(rows, search, starts[len(starts) // 2])) > 1e-8
    # One mean over all distances and lags is no basis for an interaction between them.
    sees &= sees[rows.cell != ALL_PAIRS].any(axis=0)
    seen = np.asarray(sees.any(axis=0))
    starts = starts if start is None else [start, *(np.where(seen, x, start) for x in starts)]
    early = np.asarray(sees[rows.same].any(axis=0))
    stages = (
        [(early, rows.same), (seen & ~early, ~rows.same)]
        if staged
        else [(seen, np.ones_like(rows.same))]
    )
    solves = np.zeros_like(sees)
    for free, used in stages:
        x = _descend(rows[used], search, starts, free)
        starts = [x, *(np.where(free, x, other) for other in starts)]
        solves |= np.outer(used, free)
    return Estimate(x, _covariance(empirical, search, x, solves), ~seen)


def _covariance(
    empirical: EmpiricalVariograms, search: Search, x: Array, solves: Array
) -> Array | str:
    """Carry the covariance of the rows over to the parameters, to first order.

    That of the rows comes from leaving out blocks of time, which keeps their correlation, plus
    the share of the site offsets, which are the same in every block.
    """
    rows = empirical.rows
    model = search.model(x)
    if not rows.left_out:
        return "they need 8 times or more and, if there are gaps, weighting='pooled'"
    field = kernel_of(model).field
    zero = np.zeros(())
    span = search.extent.span
    origin = field(zero, zero)
    usable = [
        g for g in sorted(rows.left_out) if abs(field(zero, np.array(span / g))) <= 0.05 * origin
    ]
    if not usable:
        return "the record is too short beside its correlation time; method='likelihood' gives them"
    # Longer blocks are more nearly independent, but fewer.
    quiet = [g for g in usable if abs(field(zero, np.array(span / g / 3))) <= 0.05 * origin]
    groups = quiet[-1] if quiet else usable[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.nan_to_num(
            np.log(rows.left_out[groups] / rows.gamma[:, None]), posinf=0, neginf=0
        )
    relative -= relative.mean(axis=1, keepdims=True)
    spread = relative @ relative.T * (groups - 1) / groups
    # Student's t, folded in so that ±1.96 standard errors cover 95%.
    spread *= (scipy.special.stdtrit(groups - 1, 0.975) / 1.96) ** 2
    spread += _offset_covariance(empirical, model) / np.outer(rows.gamma, rows.gamma)

    free = solves.any(axis=0) & search.uncertain(x)
    jacobian = _jacobian(rows, search, x)[:, free]
    equations = (jacobian * solves[:, free]).T
    if not free.any() or np.linalg.cond(equations @ jacobian) > 1e10:
        return "the variograms do not tell the parameters apart"
    gain = np.linalg.solve(equations @ jacobian, equations * np.sqrt(rows.weight))
    covariance = np.full((len(x), len(x)), np.nan)
    covariance[np.ix_(free, free)] = gain @ spread @ gain.T
    return covariance


def _offset_covariance(empirical: EmpiricalVariograms, model: Model) -> Array:
    """The covariance of the rows over draws of the site offsets b.

    A row holds bᵀLb / 2W, with L the Laplacian of its station pairs and W their total weight,
    so two rows have the covariance c² tr(L₁L₂) / 2W₁W₂.
    """
    rows = empirical.rows
    weights = empirical.availability
    degrees = np.c_[empirical.degrees, weights * (weights.sum() - weights)]  # ALL_PAIRS comes last
    totals = np.maximum(degrees.sum(axis=0) / 2, 1e-300)
    in_common = np.diag(totals)
    in_common[-1] = in_common[:, -1] = totals
    traces = degrees.T @ degrees + 2 * in_common * ((weights**2).sum() / weights.sum()) ** 2
    cells = np.ix_(rows.cell, rows.cell)
    covariance = (
        nuggets_of(model)[0] ** 2 / 2 * traces[cells] / totals[rows.cell] / totals[rows.cell, None]
    )
    return np.where(np.outer(~rows.same, ~rows.same), covariance, 0)
