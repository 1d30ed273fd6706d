"""A subject's times and values, with the scores integrated out by Laplace's method (Gervini and Baur 2018).

With scores z ~ N(0, I), the log intensity has the basis coefficients c + Az and the values d + Bz plus noise.
The "predictors" are (c, A', d, B', log noise sd), in which A has only its first columns. The "response" holds
the `Statistics`. The loops are written out because, for arrays this small, allocation costs more than arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.numerics.linear_algebra import invert
from bayesjoint.numerics.row_derivatives import Rows, zero_rows
from bayesjoint.numerics.vector_math import exp

_MOST_STEPS = 100
#: Places in the settings.
_SIZE, _TIMING, _CONSTANT, _BASIS = range(4)


class Statistics(NamedTuple):
    """A subject's sufficient statistics, in terms of its values y and the basis B at its times."""

    counts: Floats
    squares: Floats  # y'y
    sums: Floats  # B'1
    cross: Floats  # B'y
    gram: Floats  # B'B, flattened
    exposure: Floats  # The quadrature weights of its follow-up


def statistics_of(response: Floats, size: int) -> Statistics:
    """Name the rows of a response, for a basis of this size."""
    rest = response[2:]
    end = (2 + size) * size
    return Statistics(response[0], response[1], rest[:size], rest[size : 2 * size], rest[2 * size : end], rest[end:])


register_jitable(statistics_of)


def subject_likelihood(basis: Floats, timing: int, constant: float) -> Likelihood:
    """Take the basis (rows) at the nodes, the number of timing components, and what each observation subtracts."""
    return Likelihood(subject_rows, np.r_[len(basis), timing, constant, basis.ravel()])


@internal
def _subject(own: Floats, data: Floats, settings: Floats, z: Floats, inverse: Floats, gradient: Floats) -> float:
    """Give the log-likelihood. Write the scores' mode, its covariance and, if it has room, the gradient."""
    size = int(settings[_SIZE])
    timing = int(settings[_TIMING])
    total = len(z)
    basis = settings[_BASIS:].reshape(size, -1)
    split = size * (1 + timing)
    nodes = basis.shape[1]
    intensity = own[:split].reshape(1 + timing, size)
    value = own[split:-1].reshape(1 + total, size)
    seen = statistics_of(data, size)
    count = float(seen.counts)
    precision = math.exp(-2 * own[-1])
    curves = intensity @ basis
    linear = intensity @ seen.sums
    smoothed = value @ seen.gram.reshape(size, size)
    gram = smoothed @ value.T
    fitted = value @ seen.cross
    rates = np.empty(nodes)
    scores = np.ones(1 + total)
    step = np.zeros(total)
    slope = np.empty(total)
    tilted = np.empty(nodes)
    z[:] = 0.0
    best = -math.inf
    for _ in range(_MOST_STEPS):  # Newton's method for the mode, halving any step that leads downhill.
        for j in range(total):
            scores[1 + j] = z[j] + step[j]
        rates[:] = 0.0
        for j in range(1 + timing):
            for g in range(nodes):
                rates[g] += scores[j] * curves[j, g]
        for g in range(nodes):
            rates[g] = seen.exposure[g] * exp(rates[g])
        residual_squares = float(seen.squares)
        log_joint = 0.5 - rates.sum()
        for j in range(1 + total):
            residual_squares -= 2 * scores[j] * fitted[j]
            log_joint += (scores[j] * linear[j] if j <= timing else 0.0) - scores[j] ** 2 / 2
            for k in range(1 + total):
                residual_squares += scores[j] * gram[j, k] * scores[k]
        log_joint -= precision * residual_squares / 2
        if not log_joint >= best - 1e-9 * (1 + abs(best)):
            step /= 2
            continue
        best = log_joint
        # Accept the step. Then take the slope, and the precision that is inverted in place.
        for j in range(total):
            z[j] = scores[1 + j]
            slope[j] = precision * fitted[1 + j] - scores[1 + j]
            for k in range(1 + total):
                slope[j] -= precision * gram[1 + j, k] * scores[k]
            for k in range(total):
                inverse[j, k] = (j == k) + precision * gram[1 + j, 1 + k]
        for j in range(timing):
            for g in range(nodes):
                tilted[g] = rates[g] * curves[1 + j, g]
            slope[j] += linear[1 + j] - tilted.sum()
            for k in range(j + 1):
                inverse[j, k] = inverse[k, j] = inverse[j, k] + tilted @ curves[1 + k]
        log_determinant = invert(inverse)
        longest = 0.0
        for j in range(total):
            step[j] = 0.0
            for k in range(total):
                step[j] += inverse[j, k] * slope[k]
            longest = max(longest, abs(step[j]))
        if longest < 1e-10:
            break
    else:
        return -math.inf
    if len(gradient):
        by_intensity = gradient[:split].reshape(1 + timing, size)
        adjoint = _intensity_gradient(curves, rates, basis, seen.sums, z, inverse, by_intensity)
        by_value = gradient[split:-1].reshape(1 + total, size)
        through = _value_gradient(value, smoothed, seen.cross, precision, scores, adjoint, inverse, by_value)
        gradient[-1] = precision * residual_squares - count + through
    constant = math.lgamma(count + 1) + count * (own[-1] + settings[_CONSTANT])
    return float(log_joint - log_determinant / 2 - constant)


@internal
def _intensity_gradient(
    curves: Floats, rates: Floats, basis: Floats, sums: Floats, z: Floats, inverse: Floats, out: Floats
) -> Floats:
    """Write the gradient for (c, A'), and give the adjoint of the mode, through which the determinant also acts."""
    timing = len(curves) - 1
    nodes = len(rates)
    spread = np.zeros((timing, nodes))
    leverage = np.zeros(nodes)
    adjoint = np.zeros(len(z))
    for j in range(timing):
        for k in range(timing):
            for g in range(nodes):
                spread[j, g] += inverse[j, k] * curves[1 + k, g]
        for g in range(nodes):
            leverage[g] += spread[j, g] * curves[1 + j, g]
    for j in range(timing):
        pull = 0.0
        for g in range(nodes):
            pull -= rates[g] * leverage[g] * curves[1 + j, g] / 2
        for k in range(len(z)):
            adjoint[k] += inverse[k, j] * pull
    by_node = np.empty((1 + timing, nodes))
    for g in range(nodes):
        by_node[0, g] = -rates[g] * (1 + leverage[g] / 2)
    for j in range(timing):
        for g in range(nodes):
            by_node[0, g] -= rates[g] * adjoint[j] * curves[1 + j, g]
    for j in range(timing):
        for g in range(nodes):
            by_node[1 + j, g] = by_node[0, g] * z[j] - rates[g] * (adjoint[j] + spread[j, g])
    totals = by_node @ basis.T
    for j in range(1 + timing):
        for b in range(len(sums)):
            out[j, b] = totals[j, b] + sums[b] * (1.0 if j == 0 else z[j - 1] + adjoint[j - 1])
    return adjoint


@internal
def _value_gradient(
    value: Floats,
    smoothed: Floats,
    cross: Floats,
    precision: float,
    scores: Floats,
    adjoint: Floats,
    inverse: Floats,
    out: Floats,
) -> float:
    """Write the gradient for (d, B'), and give the determinant's part of that for the log noise sd."""
    through = 0.0
    for b in range(len(cross)):
        residual = cross[b]
        shifted = 0.0
        for j in range(len(scores)):
            residual -= smoothed[j, b] * scores[j]
        for j in range(len(adjoint)):
            shifted += smoothed[1 + j, b] * adjoint[j]
        out[0, b] = precision * (residual - shifted)
        for j in range(len(adjoint)):
            widened = 0.0
            for k in range(len(adjoint)):
                widened += inverse[j, k] * smoothed[1 + k, b]
            out[1 + j, b] = out[0, b] * scores[1 + j] + precision * (residual * adjoint[j] - widened)
            through += precision * value[1 + j, b] * (widened - 2 * residual * adjoint[j])
    return through


@compiled
def subject_modes(predictors: Floats, response: Floats, settings: Floats, order: int) -> tuple[Rows, Floats, Floats]:
    """Give `subject_rows`, and each subject's mode of z (n, p) and its covariance (n, p, p)."""
    value, gradient, hessian = zero_rows(predictors, min(order, 1))
    total = (len(predictors) - 1) // int(settings[_SIZE]) - int(settings[_TIMING]) - 2
    modes = np.zeros((len(value), total))
    covariances = np.zeros((len(value), total, total))
    own = np.zeros(len(predictors) if order > 0 else 0)
    for n in range(len(value)):
        value[n] = _subject(predictors[:, n].copy(), response[:, n].copy(), settings, modes[n], covariances[n], own)
        for k in range(len(own)):
            gradient[k, n] = own[k]
    return (value, gradient, hessian), modes, covariances


@compiled
def subject_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate each subject's log-likelihood and its gradient. There is no Hessian."""
    return subject_modes(predictors, response, settings, order)[0]
