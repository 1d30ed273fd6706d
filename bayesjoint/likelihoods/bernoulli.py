"""Independent binary responses."""

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.links import log_tail
from bayesjoint.numerics.row_derivatives import Rows, zero_rows


@compiled
def bernoulli_rows(predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    """Add up log F or log(1 - F) for signs of 1 or -1, and nothing for 0. ``settings`` has the links."""
    value, gradient, hessian = zero_rows(predictors, order)
    for m in range(len(signs)):
        for n in range(len(value)):
            if signs[m, n] != 0:
                term, first, second, _ = log_tail(int(settings[m]), signs[m, n], predictors[m, n])
                value[n] += term
                if order > 0:
                    gradient[m, n] = first
                if order > 1:
                    hessian[m, m, n] = second
    return value, gradient, hessian
