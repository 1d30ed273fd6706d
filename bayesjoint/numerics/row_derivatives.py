"""Each row's value with its gradient and Hessian, as kernels give them."""

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import compiled, internal

#: Values (n), gradients (K, n) and Hessians (K, K, n). What was not asked for has no rows.
type Rows = tuple[Floats, Floats, Floats]


@internal
def zero_rows(predictors: Floats, order: int) -> Rows:
    """Allocate a kernel's result."""
    size, rows = predictors.shape
    gradient = np.zeros((size, rows if order > 0 else 0))
    return np.zeros(rows), gradient, np.zeros((size, size, rows if order > 1 else 0))


@compiled
def chain_rule(found: Rows, slopes: Floats, curvatures: Floats) -> Rows:
    """Carry derivatives back, in place, through a function of each leading variable, given that function's two."""
    _, gradient, hessian = found
    for m in range(len(slopes)):
        for k in range(len(hessian)):
            for n in range(hessian.shape[2]):
                hessian[m, k, n] *= slopes[m, n]
                hessian[k, m, n] *= slopes[m, n]
        for n in range(hessian.shape[2]):
            hessian[m, m, n] += gradient[m, n] * curvatures[m, n]
        for n in range(gradient.shape[1]):
            gradient[m, n] *= slopes[m, n]
    return found
