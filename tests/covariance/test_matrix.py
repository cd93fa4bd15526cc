"""The covariance of points, and its tables of lags."""

import numpy as np
import pytest
from support import MODEL, covariance

from xr_stslr import Ma
from xr_stslr._covariance.model import covariance_of
from xr_stslr._covariance.points import Places, Points
from xr_stslr._covariance.tables import LagTable


def test_matrix_and_diagonal_equal_the_models_covariance():
    random = np.random.default_rng(0)
    stations = Places(random.uniform(0, 300, (6, 2)), np.arange(6))
    points = Points(stations[random.integers(6, size=30)], random.integers(5, size=30) / 2)
    cells = points.places.positions, points.days
    expected = covariance(MODEL, *cells, *cells)
    np.testing.assert_allclose(covariance_of(MODEL).matrix(points, points), expected)
    np.testing.assert_allclose(covariance_of(MODEL).diagonal(points), np.diagonal(expected))


def test_two_instruments_at_one_position_share_no_nugget():
    points = Points(Places(np.zeros((3, 2)), np.array([0, 0, 1])), np.zeros(3))
    expected = [[1.3, 1.3, 1], [1.3, 1.3, 1], [1, 1, 1.3]]
    np.testing.assert_allclose(covariance_of(MODEL).matrix(points, points), expected)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("model", [MODEL, (MODEL + Ma(1, 30, 1)).anisotropic(angle=25, ratio=0.4)])
def test_tables_equal_the_definition(model, seed):
    """With times at which most stations read, and stray ones that get no table."""
    random = np.random.default_rng(seed)
    stations = Places(random.uniform(0, 300, (14, 2)), np.arange(14) * 2)
    days = np.r_[random.integers(4, size=60 * (seed % 3)), random.uniform(0, 4, 5 * (seed % 2) + 1)]
    readings = Points(stations[random.integers(14, size=len(days))], days)
    places = Places(np.r_[stations.positions[:2], [[5, 5]]], np.array([0, 99, 100]))
    targets = Points(places, np.array([[0], [1.5], [3]]))
    plain = covariance_of(model)
    for second, at in (readings, stations), (targets, places):
        found = LagTable(plain, stations, at, step=1).matrix(readings, second)
        np.testing.assert_allclose(found, plain.matrix(readings, second), atol=1e-8)
