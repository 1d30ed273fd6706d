"""What the estimators and the PyMC layer ask of a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal

type Rows = tuple[Floats, Floats, Floats]
#: A function of (predictors, response, settings, order).
type Kernel = Callable[[Floats, Floats, Floats, int], Rows]


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood (n), gradient (K, n) and Hessian (K, K, n).

    Rows run along the last axis so that loops over them vectorize. What was not asked for has no rows.
    """

    value: Floats
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A map from K predictors a row to that row's log-likelihood.

    Attributes
    ----------
    kernel : callable
        The function, compiled or vectorized, that the trust region and NUTS both call.
    settings : ndarray
        Its constants, such as codes for the links.
    """

    kernel: Kernel
    settings: Floats

    def __call__(self, predictors: Floats, response: Floats, order: int = 0) -> RowDerivatives:
        """Evaluate up to the derivative of this ``order``. Both arrays have a column for each row."""
        return RowDerivatives(*self.kernel(_plain(predictors), _plain(response), self.settings, order))

    def __reduce__(self) -> tuple[Any, ...]:
        if not is_jitted(self.kernel):
            return Likelihood, (self.kernel, self.settings)
        # By name, so that another process loads the kernel from the cache and does not compile it again.
        return _by_name, (self.kernel.__module__, self.kernel.__name__, self.settings)

    def under(self, predictors: Floats, response: Floats) -> Floats:
        """Give the values (draws, n) under predictors (K, draws, n)."""
        size, draws, rows = predictors.shape
        return self(predictors.reshape(size, -1), np.tile(response, draws)).value.reshape(draws, rows)


def _by_name(module: str, name: str, settings: Floats) -> Likelihood:
    return Likelihood(getattr(import_module(module), name), settings)


def _plain(array: Floats) -> Floats:
    """Give the one array type for which kernels are compiled."""
    return array if array.flags.carray and array.dtype == float else np.array(array, dtype=float, order="C")


@internal
def zero_rows(predictors: Floats, order: int) -> Rows:
    """Allocate a kernel's result."""
    size, rows = predictors.shape
    gradient = np.zeros((size, rows if order > 0 else 0))
    return np.zeros(rows), gradient, np.zeros((size, size, rows if order > 1 else 0))
