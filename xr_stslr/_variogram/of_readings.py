"""The variograms of residuals that are taken one by one, as rows for a fit to match."""

from __future__ import annotations

import numpy as np

from xr_stslr._covariance.readings import Readings
from xr_stslr._data.record import Record
from xr_stslr._messages import TooFewReadings, count
from xr_stslr._types import Array
from xr_stslr._variogram.by_reading import Plan
from xr_stslr._variogram.empirical import EmpiricalVariograms, VariogramOptions
from xr_stslr._variogram.scattered import Classes, Cloud
from xr_stslr._variogram.semivariances import (
    OWN_PAIRS,
    SECTOR_TOLERANCE,
    SECTORS,
    Semivariances,
    shares,
)

# The first class along either axis is cut up to this many times, each time to a third, since the
# closest pairs show the nugget.
_CUTS = 4
_CUT = 3.0
# A cell with fewer pairs is passed over, and one with this many counts half.
_LEAST_PAIRS = 5
_HALF_WEIGHT_PAIRS = 100
# A cell's weight falls past this share of the longest distance, and of the longest lag.
_SHORT = 0.1
# Five parameters need about twice as many cells.
_LEAST_CELLS = 10


def gather_readings(
    record: Record,
    readings: Readings,
    options: VariogramOptions,
    typical_error: float,
    *,
    directional: bool,
) -> EmpiricalVariograms:
    """Each pair's known errors are replaced by the `typical_error`, which the model has."""
    plan = Plan.of(record, readings.places.positions, readings.days, **vars(options))
    plan = plan.directed(SECTORS if directional else None, SECTOR_TOLERANCE)
    cloud = Cloud.of(readings)
    finer = _finer(plan.classes, options)
    joint, in_time = plan.tables(cloud)
    matched = cloud.table(finer, options.estimator)
    for table in (joint, in_time, matched):
        table[0] += typical_error
    rows = _rows(matched, finer)
    if len(rows.gamma) < _LEAST_CELLS:
        raise TooFewReadings(
            f"Too few pairs of readings to fit: they fill {count(len(rows.gamma), 'cell')} of "
            f"distance and lag, and a fit needs {_LEAST_CELLS}. Use a larger record, more bins or "
            "a longer max_distance, or state a model and predict with that."
        )
    labelled = plan.spatial(joint), plan.temporal(in_time), plan.surface(joint)
    return EmpiricalVariograms(*labelled, rows, np.zeros((0, 0)), np.zeros(0))


def _finer(classes: Classes, options: VariogramOptions) -> Classes:
    cuts = _CUT ** -np.arange(_CUTS, 0, -1)
    lags = np.unique(np.r_[0, classes.lags[0] * cuts, classes.lags])
    edges = classes.edges
    if options.bins is None:
        edges = np.r_[0, edges[1] * cuts, edges[1:]]
    return Classes(lags, edges, classes.azimuths, classes.tolerance)


def _rows(table: Array, classes: Classes) -> Semivariances:
    kept = np.nonzero((table[0] > 0) & (table[-1] >= _LEAST_PAIRS))
    gamma, _, distance, lag, pairs = (statistic[kept] for statistic in table)
    _, direction, column = kept
    weight = pairs / (pairs + _HALF_WEIGHT_PAIRS)
    weight /= 1 + distance / (_SHORT * classes.edges[-1])
    weight /= 1 + lag / (_SHORT * classes.lags[-1] or 1.0)
    same = column == 0
    azimuth = np.array(classes.azimuths or (0.0,))[direction]
    ones = np.ones(len(gamma), int)
    nodes = np.array([distance, lag, azimuth, same, ones], float)
    return Semivariances(gamma, shares(weight), np.where(same, OWN_PAIRS, column), ones, nodes, {})
