"""What is not known of a mean's coefficients, and what that adds to kriging.

Kriging is linear. Where it leaves r of the mean's columns unexplained, an error δ in the
coefficients makes an error rᵀδ in the prediction. That is universal kriging (Chilès and Delfiner,
2012, chapter 3).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_stslr._covariance import cholesky
from xr_stslr._mean import regression
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# Readings can stand in for those of the fit if they have this share of their variance in every
# combination of the columns. Half of the period has about 0.07 for a drift; a week, nothing of a
# season.
_LEAST_SPAN = 0.05


class MeanError(NamedTuple):
    """A correction to the standard columns' coefficients, on (column, field), and the covariance
    of what is left to chance.
    """

    shift: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Uncertainty(Storable):
    """The `covariance` of the coefficients of the *standard* columns, (column − centre) / size.

    Those that are not `used` have zeros. `products` are the columns' mean products over the
    readings that were fitted, if those are known.
    """

    used: Array
    centre: Array
    size: Array
    covariance: Array
    products: Array | None

    def standard(self, columns: Array) -> Array:
        return regression.standard(columns, self.centre, self.size)

    def as_fitted(self, fields: int, normals: Array | None) -> MeanError:
        """The fit's own coefficients; with `normals` on (column, field), draws around them."""
        if normals is None:
            return MeanError(np.zeros((len(self.used), fields)), self.covariance)
        return MeanError(cholesky.square_root(self.covariance) @ normals, self.covariance)

    def spanned_by(self, columns: Array) -> bool:
        """Whether readings with these (reading, column) columns can tell all that the fit's did."""
        if self.products is None:
            return False
        standard = self.standard(columns)[:, self.used]
        excess = standard.T @ standard / len(columns)
        excess -= _LEAST_SPAN * self.products[np.ix_(self.used, self.used)]
        return bool(np.linalg.eigvalsh(excess)[0] > 0)

    def estimated(self, white_fields: Array, white_columns: Array) -> MeanError:
        """Generalised least squares, from fields and columns that are whitened."""
        design = self.standard(white_columns)
        covariance = regression.inverse(design.T @ design, self.used)
        return MeanError(covariance @ (design.T @ white_fields), covariance)

    def applied(self, error: MeanError, kriged: Array, columns: list[Array]) -> Array:
        """Predictions and their variance, on (target, day, field + 1), with the mean's error.

        `kriged` has the fields, the kriged columns and the variance. `columns` are the targets'.
        """
        fields = kriged.shape[-1] - len(columns) - 1
        unexplained = -kriged[..., fields:-1]
        for k, column in enumerate(columns):
            unexplained[..., k] += column
        unexplained = self.standard(unexplained).reshape(-1, len(columns))
        shift = (unexplained @ error.shift).reshape(*kriged.shape[:2], fields)
        added = regression.quadratic_form(unexplained, error.covariance).reshape(kriged.shape[:2])
        return np.dstack([kriged[..., :fields] + shift, kriged[..., -1] + added])
