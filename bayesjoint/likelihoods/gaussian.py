"""Two or three binary responses tied by a Gaussian copula."""

import math
from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.base import Likelihood, Rows, zero_rows
from bayesjoint.numerics.cholesky import differentiate
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.numerics.links import link_codes, normal_score
from bayesjoint.numerics.orthants import EXACT, log_orthant, log_orthant_hessian

_BLOCK = 256  # Rows whose temporaries fit in the first-level cache.


@internal
def _entries(predictors: Floats, row: int) -> tuple[float, float, float]:
    if len(predictors) == 3:
        return predictors[2, row], 0.0, 0.0
    return predictors[3, row], predictors[4, row], predictors[5, row]


@internal
def _chain_hessian(hessian: Floats, gradient: Floats, bend: Floats, jacobian: Floats, curvature: Floats) -> None:
    """Carry a Hessian in (scores, correlations) over to (predictors, Cholesky entries), in place.

    ``bend`` holds the scores' first and second derivatives; the other two hold the correlations'.
    """
    for _ in range(2):  # From the right, and after transposing from the left.
        for i in range(6):
            h12 = hessian[i, 3]
            h13 = hessian[i, 4]
            h23 = hessian[i, 5]
            for j in range(3):
                hessian[i, j] *= bend[0, j]
                hessian[i, 3 + j] = h12 * jacobian[0, j] + h13 * jacobian[1, j] + h23 * jacobian[2, j]
        for i in range(6):
            for j in range(i):
                hessian[i, j], hessian[j, i] = hessian[j, i], hessian[i, j]
    for i in range(3):
        hessian[i, i] += gradient[i] * bend[1, i]
        for j in range(3):
            for pair in range(3):
                hessian[3 + i, 3 + j] += gradient[3 + pair] * curvature[pair, i, j]


@compiled
def gaussian_rows(predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate each row's orthant probability.

    The predictors are the margins' and then the Cholesky entries. A sign is 2y - 1, or 0 for a response
    that is not observed. ``settings`` has each margin's link and then the tolerance.
    """
    value, gradient, hessian = zero_rows(predictors, order)
    margins = len(signs)
    pairs = len(predictors) - margins
    jacobian = np.zeros((3, 3))
    curvature = np.zeros((3, 3, 3))
    local = np.empty((6, 6))
    differentiated = (math.nan, math.nan, math.nan)
    for start in range(0, len(value), _BLOCK):
        rows = min(_BLOCK, len(value) - start)
        z = np.zeros((3, rows))
        s = np.zeros((3, rows))
        r = np.empty((3, rows))
        bend = np.zeros((rows, 2, 3))
        for m in range(margins):
            for n in range(rows):
                s[m, n] = signs[m, start + n]
                if s[m, n] != 0:
                    z[m, n], bend[n, 0, m], bend[n, 1, m] = normal_score(int(settings[m]), predictors[m, start + n])
        for n in range(rows):
            a, b, c = _entries(predictors, start + n)
            second = 1 / math.sqrt(1 + a * a)
            third = 1 / math.sqrt(1 + b * b + c * c)
            r[0, n] = a * second
            r[1, n] = b * third
            r[2, n] = (a * b + c) * second * third
        first = log_orthant(z, s, r, order, settings[margins])
        for n in range(rows):
            row = start + n
            value[row] = first[0, n]
            if order == 0:
                continue
            if _entries(predictors, row) != differentiated:
                differentiated = _entries(predictors, row)
                differentiate(*differentiated, jacobian, curvature)
            for m in range(margins):
                gradient[m, row] = first[1 + m, n] * bend[n, 0, m]
            for entry in range(pairs):
                for pair in range(3):
                    gradient[margins + entry, row] += first[4 + pair, n] * jacobian[pair, entry]
            if order == 1:
                continue
            log_orthant_hessian(z, s, r, first, n, local)
            _chain_hessian(local, first[1:, n], bend[n], jacobian, curvature)
            for i in range(len(predictors)):
                for j in range(len(predictors)):
                    hessian[i, j, row] = local[i + (3 - margins) * (i >= margins), j + (3 - margins) * (j >= margins)]
    return value, gradient, hessian


def gaussian_likelihood(links: Sequence[str], tolerance: float = EXACT) -> Likelihood:
    """Give the likelihood of signs 2y - 1, with 0 for a response that is left out."""
    return Likelihood(gaussian_rows, np.array([*link_codes(links), tolerance]))
