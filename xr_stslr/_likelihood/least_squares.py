"""A mean's coefficients by generalised least squares, for readings that are taken one by one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.readings import Readings
from xr_stslr._likelihood.by_reading import (
    DEFAULT_NEIGHBORS,
    ReadingsEvaluation,
    ReadingsLikelihood,
)
from xr_stslr._mean import regression
from xr_stslr._mean.uncertainty import Uncertainty
from xr_stslr._messages import Neighbors
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class StandardColumns:
    """Readings that hold a latent field and the `used` columns of its mean, each less its
    `centre` and over its `size`. The first column is the constant.
    """

    readings: Readings
    used: Array
    centre: Array
    size: Array

    @classmethod
    def of(cls, readings: Readings, used: Array) -> StandardColumns:
        """From readings with the field and all the columns, of which some are to be `used`."""
        columns = readings.values[:, 1:]
        centre = columns.mean(axis=0) * (np.arange(len(used)) > 0)
        size = np.abs(columns - centre).max(axis=0, initial=0)
        size = np.where(size > 1e-9 * np.abs(centre), size, 1.0)  # rounding is no spread
        standard = regression.standard(columns, centre, size)[:, used]
        return cls(readings.holding(np.c_[readings.values[:, 0], standard]), used, centre, size)

    def change(self, solution: Array) -> Array:
        """What multiples of these columns add to the coefficients of all the given ones."""
        slopes = np.zeros(len(self.used))
        slopes[self.used] = solution / self.size[self.used]
        slopes[:1] -= slopes @ self.centre
        return slopes

    def uncertainty(self, found: ReadingsEvaluation) -> Uncertainty:
        columns = self.readings.values[:, 1:]
        matrices = np.zeros((2, len(self.used), len(self.used)))
        matrices[0][np.ix_(self.used, self.used)] = found.uncertainty
        matrices[1][np.ix_(self.used, self.used)] = columns.T @ columns / len(columns)
        return Uncertainty(self.used, self.centre, self.size, *matrices)


def estimated_again(
    readings: Readings, uncertainty: Uncertainty, covariance: Covariance, neighbors: Neighbors
) -> tuple[Array, Uncertainty]:
    """The change of the coefficients that some readings call for, and their `Uncertainty`.

    One that they cannot tell stays as it is, with the variance that it had.
    """
    standard = StandardColumns.of(readings, uncertainty.used)
    if isinstance(neighbors, int):  # kriging's number, which is more than a mean needs
        neighbors = min(neighbors, DEFAULT_NEIGHBORS)
    found = ReadingsLikelihood(standard.readings, covariance, neighbors).at(covariance)
    if (np.diagonal(found.uncertainty) == 0).any():
        return standard.change(found.coefficients), replace(uncertainty, products=None)
    return standard.change(found.coefficients), standard.uncertainty(found)
