"""A correlation matrix from the atanh of its partial correlations, any values of which give a valid one."""

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jit import internal, portable
from bayesjoint.parameters.steps import Step, by_complex_step
from bayesjoint.parameters.transforms.base import Transform


class PartialCorrelations(Transform):
    """The entries of `cholesky`. The log-Jacobian is that of the correlations, of which priors are densities."""

    def forward(self, values: Numbers) -> Numbers:
        return cholesky.to_partial(values)

    def backward(self, coordinates: Numbers) -> Numbers:
        return cholesky.from_partial(coordinates)

    def step(self) -> Step:
        return Step(KERNELS, self.positions, beta_shapes(1.0, len(self.positions))[None])


def beta_shapes(eta: float, pairs: int) -> Floats:
    """Give each partial correlation's symmetric beta shape under LKJ(eta) (Lewandowski, Kurowicka and Joe 2009)."""
    size = cholesky.dimension(pairs)
    return eta + (size - 2 - np.triu_indices(size, 1)[0]) / 2


@portable
def log_jacobians(coordinates: Numbers, shapes: Floats) -> Numbers:
    """Give the terms of the log-Jacobian, which is the coordinates' density under the uniform prior, LKJ(1)."""
    return -2 * shapes * np.log(np.cosh(coordinates))


# Compiled by name, so that the cache notices an edit to `cholesky`.
_from_partial = internal(cholesky.from_partial)


@internal
def _entries(coordinates: Numbers, shapes: Floats) -> tuple[Numbers, complex]:
    return _from_partial(coordinates), log_jacobians(coordinates, shapes[0]).sum()


KERNELS = by_complex_step(_entries)
