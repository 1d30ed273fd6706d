"""Inverting the many small matrices of a Laplace approximation, where LAPACK's overhead would dominate."""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal


@internal
def invert(matrix: Floats) -> float:
    """Invert a positive definite matrix in place, and give its log determinant."""
    size = len(matrix)
    log_determinant = 0.0
    if size > 64 and np.isfinite(matrix).all():
        log_determinant = np.linalg.slogdet(matrix)[1]
        inverse = np.linalg.inv(matrix)
        for i in range(size):
            for j in range(size):
                matrix[i, j] = inverse[i, j]
        return float(log_determinant)
    for k in range(size):
        pivot = matrix[k, k]
        matrix[k, k] = 1.0
        log_determinant += math.log(pivot)
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                multiple = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= multiple * matrix[k, j]
    return log_determinant
