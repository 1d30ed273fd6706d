"""Inverting information matrices, also where they are not positive definite."""

import math

import numpy as np
from scipy.linalg import LinAlgError, eigh, lapack

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal


def inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    """Invert a positive definite matrix, or raise `LinAlgError`."""
    if not len(matrix):
        return matrix, 0.0
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        raise LinAlgError("the matrix is not positive definite")
    log_determinant = 2 * float(np.log(np.diag(factor)).sum())
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    inverse = upper + upper.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse, log_determinant


def unit_diagonal_eigh(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Give the scales that bring the diagonal to ±1, and the eigenvalues and vectors after scaling."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1e-30)
    values, vectors = eigh(matrix / scale / scale[:, None], driver="evd")
    return scale, values, vectors


def forced_inverse(matrix: Floats) -> Floats:
    """Invert a matrix, giving directions without positive curvature a huge variance."""
    try:
        return inverse_and_log_determinant(matrix)[0]
    except LinAlgError:
        scale, values, vectors = unit_diagonal_eigh(matrix)
        vectors = vectors / scale[:, None]
        return np.asarray(vectors / np.maximum(values, 1e-12) @ vectors.T)


def reflected(information: Floats, penalty: Floats) -> Floats:
    """Turn the negative curvature that observed information can have into positive.

    Directions are judged against the penalized information, so the result does not depend on the coordinates.
    """
    if not lapack.dpotrf(information + np.diag(1e-9 * np.abs(np.diag(information)) + 1e-12))[1]:
        return information
    try:
        metric = information + penalty
        values, vectors = eigh(information, metric)
        vectors = metric @ vectors
    except LinAlgError:
        scale, values, vectors = unit_diagonal_eigh(information)
        vectors = vectors * scale[:, None]
    negative = values < 0
    return np.asarray(information - 2 * vectors[:, negative] * values[negative] @ vectors[:, negative].T)


def square_root(covariance: Floats) -> Floats:
    """Give L with LL' equal to a covariance matrix, in which some variances may be zero."""
    varies = np.diag(covariance) > 0
    part = covariance[np.ix_(varies, varies)]
    root = np.zeros_like(covariance)
    try:
        root[np.ix_(varies, varies)] = np.linalg.cholesky(part)
    except LinAlgError:
        scale, values, vectors = unit_diagonal_eigh(part)
        root[np.ix_(varies, varies)] = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root


def whitened(covariance: Floats, root: Floats) -> Floats:
    """Give a covariance in the coordinates in which another, with this `square_root`, is the identity."""
    inverse = root_inverse(root)
    return inverse @ covariance @ inverse.T


def root_inverse(root: Floats) -> Floats:
    """Invert a covariance's square root on its range, whatever the units of its variables."""
    scale = np.linalg.norm(root, axis=1) + 1e-300
    return np.asarray(np.linalg.pinv(root / scale[:, None], rtol=1e-11) * (scale > 1e-300) / scale)


def symmetric_root(covariance: Floats) -> Floats:
    """Give the square root that changes smoothly with the matrix, also where that is singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.where(values > 1e-10 * values[-1], values, 0).clip(0)) @ vectors.T)


@internal
def invert(matrix: Floats) -> float:
    """Invert a positive definite matrix in place, and give its log determinant, or NaN if it shows not to be one.

    A Laplace approximation has many small ones, where LAPACK's overhead would dominate.
    """
    size = len(matrix)
    log_determinant = 0.0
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
