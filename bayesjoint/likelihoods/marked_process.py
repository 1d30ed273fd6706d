"""A subject's times and values, with the scores integrated out by Laplace's method (Gervini and Baur 2018).

The "predictors" are the parameters: the intensity's mean and components and then the values', as rows of basis
coefficients, the lower triangle of a factor L of the scores' covariance, and the log noise sd. The "response" holds
the `Statistics`. The scores are Lz with z ~ N(0, I), so a subject's curves are linear in s = (1, z).

Neighbours with the same parameters are worked on together, along the last axis of every array.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics.jit import compiled, inlined, internal, portable
from bayesjoint.numerics.row_derivatives import Rows, zero_rows
from bayesjoint.numerics.vector_math import exp, log

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-9
#: So many subjects' arrays stay in cache.
_BLOCK = 256
#: Places in the settings.
_SIZE, _TIMING, _TOTAL, _CONSTANT, _BASIS = range(5)


class Statistics(NamedTuple):
    """A subject's sufficient statistics, in terms of its values y and the basis B at its times."""

    counts: Floats
    squares: Floats  # y'y
    sums: Floats  # B'1
    cross: Floats  # B'y
    gram: Floats  # B'B, flattened
    exposure: Floats  # The quadrature weights of its follow-up


@portable
def statistics_of(response: Floats, size: int) -> Statistics:
    """Name the rows of a response, for a basis of this size."""
    rest = response[2:]
    end = (2 + size) * size
    return Statistics(response[0], response[1], rest[:size], rest[size : 2 * size], rest[2 * size : end], rest[end:])


def subject_likelihood(basis: Floats, components: tuple[int, int], constant: float) -> Likelihood:
    """Take the basis (rows) at the nodes, the numbers of components, and what each observation subtracts."""
    return Likelihood(subject_rows, np.r_[len(basis), components[0], sum(components), constant, basis.ravel()])


class _Shared(NamedTuple):
    """What the subjects of a block have in common."""

    basis: Floats
    #: Both processes' means and components, and the matrix that turns s into their multipliers.
    curves: Floats
    loadings: Floats
    #: The basis coefficients that each entry of s multiplies. The intensity has only the first entries.
    intensity: Floats
    value: Floats
    #: The log intensity's terms at the nodes, and the product of each `_pair` of (1, its slopes in z).
    at_nodes: Floats
    products: Floats
    precision: float


class _Mode(NamedTuple):
    """Each subject's s at the mode, with its covariance and its expected counts at the nodes."""

    scores: Floats
    covariance: Floats
    rates: Floats
    #: The log of Laplace's integral, or -inf where no mode was found.
    log_integral: Floats


@internal
def _copy(source: Floats, start: int, target: Floats, to: int, count: int) -> None:
    """Copy some columns. Numba's own slice assignment does not vectorize."""
    for k in range(len(source)):
        read = source[k, start:]
        written = target[k, to:]
        for n in range(count):
            written[n] = read[n]


@inlined
def _pair(j: int, k: int, count: int) -> int:
    """Give an entry's place in the upper triangle of a symmetric matrix, row by row."""
    row = min(j, k)
    return row * count - row * (row + 1) // 2 + max(j, k)


@internal
def _shared(vector: Floats, settings: Floats) -> _Shared:
    size = int(settings[_SIZE])
    total = int(settings[_TOTAL])
    split = 1 + int(settings[_TIMING])
    basis = settings[_BASIS:].reshape(size, -1)
    curves = vector[: (2 + total) * size].reshape(-1, size)
    loadings = np.zeros((2 + total, 1 + total))
    loadings[0, 0] = loadings[split, 0] = 1.0
    for i in range(1, 1 + total):
        for j in range(i):
            loadings[i + (i >= split), 1 + j] = vector[curves.size + i * (i - 1) // 2 + j]
    intensity = (loadings[:split].T @ curves[:split])[:split]
    value = loadings[split:].T @ curves[split:]
    at_nodes = intensity @ basis
    products = np.empty((split * (split + 1) // 2, basis.shape[1]))
    for j in range(split):
        for k in range(j, split):
            for g in range(basis.shape[1]):
                products[_pair(j, k, split), g] = (at_nodes[j, g] if j else 1.0) * (at_nodes[k, g] if k else 1.0)
    return _Shared(basis, curves, loadings, intensity, value, at_nodes, products, math.exp(-2 * vector[-1]))


@internal
def _quadratics(shared: _Shared, seen: Statistics, smoothed: Floats) -> tuple[Floats, Floats]:
    """Give R and Q, where s'Rs is the residual sum of squares and -s'Qs/2 the log density but for expected counts."""
    terms, _, subjects = smoothed.shape
    fitted = shared.value @ seen.cross
    linear = shared.intensity @ seen.sums
    squares = np.empty((terms, terms, subjects))
    for j in range(terms):
        np.dot(shared.value, smoothed[j], squares[j])
    for n in range(subjects):
        squares[0, 0, n] += seen.squares[n]
    _subtract_linear(squares, fitted)
    quadratic = np.empty_like(squares)
    for j in range(terms):
        for k in range(terms):
            prior = 1.0 if j == k > 0 else 0.0
            for n in range(subjects):
                quadratic[j, k, n] = shared.precision * squares[j, k, n] + prior
    _subtract_linear(quadratic, linear)
    return squares, quadratic


@internal
def _subtract_linear(quadratic: Floats, linear: Floats) -> None:
    """Take twice a linear function from a quadratic form in s."""
    for j in range(len(linear)):
        for n in range(linear.shape[1]):
            quadratic[0, j, n] -= linear[j, n]
        for n in range(linear.shape[1]):
            quadratic[j, 0, n] -= linear[j, n]


@internal
def _rates(at_nodes: Floats, exposure: Floats, scores: Floats) -> Floats:
    """Give the expected counts at the nodes."""
    rates = (at_nodes.T @ scores[: len(at_nodes)]).ravel()
    weights = exposure.ravel()
    for i in range(len(rates)):
        rates[i] = weights[i] * exp(rates[i])
    return rates.reshape(exposure.shape)


@internal
def _expand(shared: _Shared, rates: Floats, quadratic: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Give the log density, and a matrix of its slope (column 0) and its negative Hessian in z."""
    terms, subjects = scores.shape
    split = len(shared.at_nodes)
    moments = shared.products @ rates
    log_density = np.zeros(subjects)
    system = np.zeros(quadratic.shape)
    for j in range(terms):
        for k in range(terms):
            for n in range(subjects):
                system[j, 0, n] -= quadratic[j, k, n] * scores[k, n]
        for n in range(subjects):
            log_density[n] += system[j, 0, n] * scores[j, n] / 2
        for k in range(1, terms):
            for n in range(subjects):
                system[j, k, n] = quadratic[j, k, n]
    for j in range(split):
        for k in range(split):
            pair = _pair(j, k, split)
            for n in range(subjects):
                system[j, k, n] += moments[pair, n] if k else -moments[pair, n]
    for n in range(subjects):
        log_density[n] -= moments[0, n]
    return log_density, system


@internal
def _sweep(system: Floats) -> Floats:
    """Turn the slope into Newton's step and the negative Hessian into its inverse, in place. Give the pivots."""
    terms, _, subjects = system.shape
    pivots = np.ones((terms, subjects))
    multiple = np.empty(subjects)
    for k in range(1, terms):
        for n in range(subjects):
            pivots[k, n] = system[k, k, n]
            multiple[n] = 1 / pivots[k, n]
            system[k, k, n] = 1.0
        for j in range(terms):
            for n in range(subjects):
                system[k, j, n] *= multiple[n]
        for i in range(1, terms):
            if i == k:
                continue
            for n in range(subjects):
                multiple[n] = system[i, k, n]
                system[i, k, n] = 0.0
            for j in range(terms):
                for n in range(subjects):
                    system[i, j, n] -= multiple[n] * system[k, j, n]
    return pivots


@internal
def _find_mode(shared: _Shared, exposure: Floats, quadratic: Floats) -> _Mode:
    """Run Newton's method from z = 0, halving any step that leads downhill. A subject at its mode stays there."""
    terms, _, subjects = quadratic.shape
    scores = np.zeros((terms, subjects))
    scores[0] = 1.0
    accepted = scores.copy()
    best = np.full(subjects, -math.inf)
    uphill = np.empty(subjects, np.bool_)
    moving = np.empty(subjects, np.bool_)
    rates = np.empty_like(exposure)
    for g in range(len(rates)):
        common = exp(shared.at_nodes[0, g])
        for n in range(subjects):
            rates[g, n] = exposure[g, n] * common
    for _ in range(_MOST_STEPS):
        log_density, system = _expand(shared, rates, quadratic, scores)
        pivots = _sweep(system)
        for n in range(subjects):
            uphill[n] = log_density[n] >= best[n] - 1e-9 * (1 + abs(best[n]))
            best[n] = log_density[n] if uphill[n] else best[n]
            moving[n] = not uphill[n]
        for j in range(1, terms):
            for n in range(subjects):
                moving[n] |= not abs(system[j, 0, n]) < _SHORTEST_STEP
        for j in range(1, terms):
            for n in range(subjects):
                accepted[j, n] = scores[j, n] if uphill[n] else accepted[j, n]
                step = system[j, 0, n] if uphill[n] else (scores[j, n] - accepted[j, n]) / 2
                scores[j, n] = accepted[j, n] + (step if moving[n] else 0.0)
        if not moving.any():
            break
        rates = _rates(shared.at_nodes, exposure, scores)
    for j in range(terms):
        for n in range(subjects):
            best[n] = -math.inf if moving[n] or not pivots[j, n] > 0 else best[n] - log(pivots[j, n]) / 2
        for n in range(subjects):
            system[0, j, n] = system[j, 0, n] = 0.0  # The first entry of s is constant.
    return _Mode(accepted, system, rates, best)


@internal
def _adjoint(shared: _Shared, mode: _Mode) -> tuple[Floats, Floats]:
    """Give the adjoint of the mode, through which the determinant acts, and that term's slope in each log rate."""
    terms, subjects = mode.scores.shape
    split = len(shared.at_nodes)
    triangle = np.empty((len(shared.products), subjects))
    for j in range(1, split):
        for k in range(j, split):
            pair = _pair(j, k, split)
            for n in range(subjects):
                triangle[pair, n] = mode.covariance[j, k, n] * (1 if j == k else 2)
    by_rate = shared.products[split:].T @ triangle[split:]  # The variance of each log rate, so far.
    for g in range(len(by_rate)):
        for n in range(subjects):
            by_rate[g, n] *= -mode.rates[g, n] / 2
    pull = shared.at_nodes @ by_rate
    adjoint = np.zeros((terms, subjects))
    for j in range(1, terms):
        for k in range(1, split):
            for n in range(subjects):
                adjoint[j, n] += mode.covariance[j, k, n] * pull[k, n]
    return adjoint, by_rate


@internal
def _by_coefficients(mode: _Mode, adjoint: Floats, residual: Floats, curvature: Floats, scale: float) -> Floats:
    """Give the gradient for the basis coefficients that each entry of s multiplies, in one process.

    ``scale`` times ``residual`` is the slope in a subject's own coefficients. Along each entry of z it falls by
    ``scale`` times ``curvature``.
    """
    terms, size, subjects = curvature.shape
    gradient = np.empty((terms, size, subjects))
    weight = np.empty(subjects)
    for j in range(terms):
        for b in range(size):
            for n in range(subjects):
                gradient[j, b, n] = scale * (mode.scores[j, n] + adjoint[j, n]) * residual[b, n]
        for k in range(1, terms):
            for n in range(subjects):
                weight[n] = scale * (mode.scores[j, n] * adjoint[k, n] + mode.covariance[j, k, n])
            for b in range(size):
                for n in range(subjects):
                    gradient[j, b, n] -= weight[n] * curvature[k, b, n]
    return gradient


@internal
def _by_intensity(shared: _Shared, seen: Statistics, mode: _Mode, adjoint: Floats, by_rate: Floats) -> Floats:
    size, subjects = seen.sums.shape
    split = len(shared.at_nodes)
    tilted = shared.products[:split].reshape(split, 1, -1) * shared.basis
    curvature = (tilted.reshape(split * size, -1) @ mode.rates).reshape(split, size, subjects)
    gradient = _by_coefficients(mode, adjoint, seen.sums - curvature[0], curvature, 1.0)
    through_rates = shared.basis @ by_rate
    for j in range(split):
        for b in range(size):
            for n in range(subjects):
                gradient[j, b, n] += mode.scores[j, n] * through_rates[b, n]
    return gradient


@internal
def _by_value(shared: _Shared, seen: Statistics, mode: _Mode, adjoint: Floats, smoothed: Floats) -> Floats:
    residual = seen.cross.copy()
    for j in range(len(smoothed)):
        for b in range(len(residual)):
            for n in range(residual.shape[1]):
                residual[b, n] -= mode.scores[j, n] * smoothed[j, b, n]
    return _by_coefficients(mode, adjoint, residual, smoothed, shared.precision)


@internal
def _gradient(shared: _Shared, seen: Statistics, mode: _Mode, smoothed: Floats, squares: Floats, out: Floats) -> None:
    """Write the gradient for the parameters."""
    terms, size, subjects = smoothed.shape
    split = len(shared.at_nodes)
    adjoint, by_rate = _adjoint(shared, mode)
    by_intensity = _by_intensity(shared, seen, mode, adjoint, by_rate)
    by_value = _by_value(shared, seen, mode, adjoint, smoothed)
    by_curves = out[: shared.curves.size].reshape(-1, size * subjects)
    np.dot(shared.loadings[:split, :split].copy(), by_intensity.reshape(split, -1), by_curves[:split])
    np.dot(shared.loadings[split:], by_value.reshape(terms, -1), by_curves[split:])
    by_factor = out[shared.curves.size :]
    for i in range(1, terms):
        by_terms = by_intensity if i < split else by_value
        for j in range(i):
            np.dot(shared.curves[i + (i >= split)], by_terms[1 + j], by_factor[i * (i - 1) // 2 + j])
    by_noise = out[-1]
    for n in range(subjects):
        by_noise[n] = -seen.counts[n]
    for j in range(terms):
        for k in range(terms):
            for n in range(subjects):
                moment = (mode.scores[j, n] + 2 * adjoint[j, n]) * mode.scores[k, n] + mode.covariance[j, k, n]
                by_noise[n] += shared.precision * squares[j, k, n] * moment


@internal
def _blocks(predictors: Floats) -> list[tuple[int, int]]:
    """Give the start and the length of each run of equal columns, cutting up the long ones."""
    bits = predictors.view(np.int64)  # So that NaN equals itself.
    changes = np.zeros(bits.shape[1], np.int64)
    for k in range(len(bits)):
        for n in range(len(changes) - 1):
            changes[n] |= bits[k, n] ^ bits[k, n + 1]
    blocks = []
    start = 0
    for stop in range(1, len(changes) + 1):
        if changes[stop - 1] or stop in (len(changes), start + _BLOCK):
            blocks.append((start, stop - start))
            start = stop
    return blocks


@compiled
def subject_modes(predictors: Floats, response: Floats, settings: Floats, order: int) -> tuple[Rows, Floats, Floats]:
    """Give `subject_rows`, and each subject's mode of s (p, n) and its covariance (p * p, n)."""
    value, gradient, hessian = zero_rows(predictors, min(order, 1))
    size = int(settings[_SIZE])
    terms = 1 + int(settings[_TOTAL])
    modes = np.empty((terms, len(value)))
    covariances = np.empty((terms * terms, len(value)))
    for start, count in _blocks(predictors):
        shared = _shared(predictors[:, start].copy(), settings)
        own = np.empty((len(response), count))
        _copy(response, start, own, 0, count)
        seen = statistics_of(own, size)
        smoothed = (shared.value @ seen.gram.reshape(size, -1)).reshape(terms, size, count)
        squares, quadratic = _quadratics(shared, seen, smoothed)
        mode = _find_mode(shared, seen.exposure, quadratic)
        constant = predictors[-1, start] + settings[_CONSTANT]
        for n in range(count):
            value[start + n] = mode.log_integral[n] - math.lgamma(seen.counts[n] + 1) - seen.counts[n] * constant
        _copy(mode.scores, 0, modes, start, count)
        _copy(mode.covariance.reshape(-1, count), 0, covariances, start, count)
        if order > 0:
            own = np.empty((len(predictors), count))
            _gradient(shared, seen, mode, smoothed, squares, own)
            _copy(own, 0, gradient, start, count)
    return (value, gradient, hessian), modes, covariances


@compiled
def subject_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate each subject's log-likelihood and its gradient. There is no Hessian."""
    return subject_modes(predictors, response, settings, order)[0]
