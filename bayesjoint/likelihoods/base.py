"""What the estimators and the PyMC layer ask of a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import NamedTuple

import numpy as np
from numba.extending import is_jitted

from bayesjoint.arrays import Floats
from bayesjoint.numerics.row_derivatives import Rows

#: A function of (predictors, response, settings, order).
type Kernel = Callable[[Floats, Floats, Floats, int], Rows]
#: Of (response, settings, row, weight, predictors, out): adds a row's weighted log-likelihood at many predictors.
type AddValues = Callable[[Floats, Floats, int, float, Floats, Floats], None]

_STEP = 1e-4


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood (n), gradient (K, n) and Hessian (K, K, n).

    Rows run along the last axis so that loops over them vectorize. What was not asked for has no rows.
    """

    value: Floats
    gradient: Floats
    hessian: Floats


class Shifted(NamedTuple):
    """The weighted log-likelihood of n rows, with k values of a group effect added to each.

    ``along`` (4, n, k) has it and its first three derivatives with respect to the effect, and ``partials``
    (3, K, n, k) the derivatives of the first three of those with respect to each predictor.
    """

    along: Floats
    partials: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A map from K predictors a row to that row's log-likelihood."""

    #: The function, compiled or vectorized, that the trust region, the integrators and NUTS all call.
    kernel: Kernel
    #: Its constants, such as codes for the links.
    settings: Floats
    #: The predictors to which a group effect is added.
    entered: tuple[int, ...] = (0,)
    #: For one predictor, a faster way to many values than the kernel.
    add_values: AddValues | None = field(default=None, kw_only=True)
    #: Whether it is quadratic in a group effect, which can then be integrated out exactly.
    quadratic: bool = field(default=False, kw_only=True)

    def __call__(self, predictors: Floats, response: Floats, order: int = 0) -> RowDerivatives:
        """Evaluate up to the derivative of this ``order``. Both arrays have a column for each row."""
        return RowDerivatives(*self.kernel(plain(predictors), plain(response), self.settings, order))

    def __reduce__(self) -> tuple[object, ...]:
        if not is_jitted(self.kernel):
            return Likelihood, (self.kernel, self.settings, self.entered)
        # By name, so that another process loads the kernel from the cache and does not compile it again.
        return _by_name, (self.kernel.__module__, self.kernel.__name__, self.settings, self.entered)

    def under(self, predictors: Floats, response: Floats) -> Floats:
        """Give the values (draws, n) under predictors (K, draws, n)."""
        size, draws, rows = predictors.shape
        return self(predictors.reshape(size, -1), np.tile(response, draws)).value.reshape(draws, rows)

    def truncated(self, response: Floats) -> tuple[Floats, Floats] | None:
        """If the rows are seen only on a condition, give the responses of the rows with it, and of it alone."""
        return None

    def moved(self, predictors: Floats, shifts: Floats | float) -> Floats:
        """Add a group effect to those of the predictors (first axis) that it enters."""
        moved = [x + shifts if k in self.entered else x for k, x in enumerate(predictors)]
        return np.stack(np.broadcast_arrays(*moved))

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        """Evaluate with each of ``shifts`` (n, k) as the group effect. Third derivatives come from differences."""
        moved = self.moved(predictors[..., None], shifts).reshape(len(predictors), -1)
        entry = self.moved(np.zeros(len(predictors)), 1.0)
        repeated = response.repeat(shifts.shape[1], axis=1)
        below, at, above = (self(self.moved(moved, step), repeated, 2) for step in (-_STEP, 0, _STEP))
        partials = np.array([at.gradient, entry @ at.hessian, entry @ (above.hessian - below.hessian) / (2 * _STEP)])
        along = np.vstack([at.value, entry @ partials])
        return Shifted(*(x.reshape(*x.shape[:-1], *shifts.shape) * weights[:, None] for x in (along, partials)))


def _by_name(module: str, name: str, settings: Floats, entered: tuple[int, ...]) -> Likelihood:
    return Likelihood(getattr(import_module(module), name), settings, entered)


def plain(array: Floats) -> Floats:
    """Give the one array type for which kernels are compiled."""
    return array if array.flags.carray and array.dtype == float else np.array(array, dtype=float, order="C")
