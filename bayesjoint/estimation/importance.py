"""Random estimates of a marginal likelihood at many coefficient vectors at once."""

import numpy as np
from scipy.special import logsumexp, ndtri

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.likelihoods.base import AddValues
from bayesjoint.numerics.jit import bound, compiled, unbound
from bayesjoint.numerics.threads import parallel_map, slices
from bayesjoint.numerics.vector_math import exp, log

#: Proposals are this much wider than the Laplace approximation, whose tails are too light.
_WIDENING = 1.15
_BATCH = 256
_STEP = 1e-4

# The likelihood's own, to which `_log_means` is bound.
add_values: AddValues = unbound


def _log_means(
    response: Floats,
    settings: Floats,
    weights: Floats,
    starts: Integers,
    fixed: Floats,
    loadings: Floats,
    draws: Floats,
    log_weights: Floats,
    shifts: Floats,
) -> Floats:
    """Give the log of the weighted sum over draws (level, draw, effect) of each level's likelihood.

    Candidates run along the last axis of ``fixed`` (n, N), ``loadings`` (n, effect, N) and the result. ``shifts``
    (level, effect, N) moves the draws for each candidate; ``fixed`` already includes its effect.
    """
    count = fixed.shape[1]
    out = np.zeros((len(draws), count))
    terms = np.empty((draws.shape[1], count))
    predictors = np.empty(count)
    for level in range(len(draws)):
        top = np.full(count, -np.inf)
        total = out[level]
        for draw in range(draws.shape[1]):
            term = terms[draw]
            term[:] = log_weights[level, draw]
            for j in range(draws.shape[2]):
                effect = draws[level, draw, j]
                for k in range(count):
                    term[k] -= shifts[level, j, k] * (effect + shifts[level, j, k] / 2)
            for n in range(starts[level], starts[level + 1]):
                for k in range(count):
                    predictors[k] = fixed[n, k]
                for j in range(draws.shape[2]):
                    effect = draws[level, draw, j]
                    for k in range(count):
                        predictors[k] += loadings[n, j, k] * effect
                add_values(response, settings, n, weights[n], predictors, term)
            for k in range(count):
                top[k] = term[k] if term[k] > top[k] else top[k]
        for draw in range(draws.shape[1]):
            for k in range(count):
                total[k] += exp(terms[draw, k] - top[k])
        for k in range(count):
            total[k] = top[k] + log(total[k])
    return out


def _propose(centre: Floats, covariance: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw around each centre in stratified, mirrored pairs, and give the log weights under N(0, I)."""
    half = -(-count // 2)
    levels, width = centre.shape
    strata = rng.permuted(np.broadcast_to(np.arange(half)[:, None], (levels, half, width)), axis=1)
    standard = ndtri((strata + 1 - rng.random(strata.shape)) / (2 * half)) * rng.choice([-1, 1], strata.shape)
    standard = np.hstack([standard, -standard])
    root = _WIDENING * np.linalg.cholesky(covariance)
    draws = centre[:, None] + standard @ root.mT
    return draws, (standard**2 - draws**2).sum(axis=2) / 2 + np.log(np.linalg.det(root) / (2 * half))[:, None]


class Scorer:
    """Scores candidates, each a row, for the cross-entropy method."""

    def __init__(self, laplace: Laplace, rng: np.random.Generator) -> None:
        self._laplace = laplace
        self._rng = rng
        self._moved = laplace.loglik.likelihood.moved

    def _parts(self, candidates: Floats) -> tuple[Floats, Floats]:
        """Give the fixed predictors (K, n, N) and A (n, effect, N)."""
        laplace = self._laplace
        loadings = np.tensordot(laplace.matrix, laplace.factors(candidates).transpose(1, 2, 0), 1)
        return np.ascontiguousarray(laplace.predictors(candidates).mT), loadings

    def _levels(self, fixed: Floats, loadings: Floats, draws: Floats, log_weights: Floats, shifts: Floats) -> Floats:
        """Give `_log_means`, through the row kernel if the likelihood has no faster way."""
        rows = self._laplace.loglik
        likelihood = rows.likelihood
        starts = self._laplace.nesting.row_starts
        if likelihood.add_values:
            arrays = map(np.ascontiguousarray, (fixed[0], loadings, draws, log_weights, shifts))
            kernel = bound(compiled, _log_means, add_values=likelihood.add_values)
            return kernel(rows.response, likelihood.settings, rows.weights, starts, *arrays)
        terms = log_weights[..., None] - draws @ shifts - (shifts**2).sum(axis=1, keepdims=True) / 2
        for term, effects in zip(terms.swapaxes(0, 1), draws.swapaxes(0, 1), strict=True):
            moved = self._moved(fixed, np.einsum("njc,nj->nc", loadings, effects.repeat(np.diff(starts), axis=0)))
            term += np.add.reduceat((likelihood.under(moved.mT, rows.response) * rows.weights).T, starts[:-1])
        return np.asarray(logsumexp(terms, axis=1))

    def _mode_slopes(self, centre: Floats, mode: Mode) -> Floats:
        """Give the derivative of the conditional mode with respect to each coefficient (columns)."""
        nearby = (self._laplace.mode(centre + step) or mode for step in _STEP * np.eye(len(centre)))
        return np.array([other.effects - mode.effects for other in nearby]).T / _STEP

    def _batches(self, candidates: Floats) -> list[slice]:
        return slices(len(candidates), min(_BATCH, 2**23 // self._laplace.matrix.size))

    def single_draw(self, candidates: Floats) -> Floats:
        """Give the likelihood at one draw of all group effects for each candidate, as published."""
        nesting = self._laplace.nesting
        levels = len(nesting.cluster)
        scores = []
        for batch in self._batches(candidates):
            fixed, loadings = self._parts(candidates[batch])
            effects = self._rng.normal(size=(self._laplace.size, fixed.shape[2]))
            moved = self._moved(fixed, (loadings * effects[nesting.columns]).sum(axis=1))
            no_draws = np.zeros((levels, 1, 0)), np.zeros((levels, 1)), np.zeros((levels, 0, fixed.shape[2]))
            scores.append(self._levels(moved, loadings[:, :0], *no_draws).sum(axis=0))
        return np.concatenate(scores)

    def marginal(self, candidates: Floats, centre: Floats, count: int) -> Floats:
        """Estimate the marginal likelihood by importance sampling, group by group, with common random numbers.

        Proposals come from the Laplace approximation at ``centre``, and follow each candidate's mode to first
        order. With two nested factors, each inner group is integrated given each draw of its outer one.
        """
        nesting = self._laplace.nesting
        mode = self._laplace.mode(centre)
        width = nesting.width
        outer_width = nesting.slots.shape[1]
        cluster = nesting.cluster
        factors = {c.group for c in self._laplace.covariances}
        if len(factors) > 2 or (np.diff(nesting.minor_starts) != outer_width).any():
            raise InputError("the marginal score needs one grouping factor or two nested ones. Use method='laplace'.")
        if mode is None:
            return np.full(len(candidates), -np.inf)
        curvature = mode.curvature
        clusters = len(nesting.minor_starts) - 1
        outer_mode = mode.effects[nesting.minor].reshape(clusters, outer_width)
        outer = outer_mode[:, None]
        outer_weights = np.zeros((clusters, 1))
        if outer_width:  # Outer groups have more rows, so their posterior is nearer normal and needs fewer draws.
            covariance = curvature.minor_inverse.reshape(clusters, outer_width, outer_width)
            outer, outer_weights = _propose(outer_mode, covariance, max(2, count // 4), self._rng)
        shifts = (outer - outer_mode[:, None])[cluster] @ curvature.coupling.reshape(len(cluster), outer_width, width)
        major = nesting.columns[nesting.row_starts[:-1], :width]
        slopes = self._mode_slopes(centre, mode)
        inner_mode = mode.effects[major]
        inner = [
            _propose(inner_mode - shift, curvature.major_inverse, count, self._rng) for shift in shifts.swapaxes(0, 1)
        ]
        by_row = outer[nesting.row_clusters]

        def score(batch: slice) -> Floats:
            fixed, loadings = self._parts(candidates[batch])
            moves = slopes @ (candidates[batch] - centre).T
            fixed = self._moved(fixed, (loadings * moves[nesting.columns]).sum(axis=1))
            outer_moves = moves[nesting.minor].reshape(clusters, outer_width, fixed.shape[2])
            terms = outer_weights[..., None] - outer @ outer_moves - (outer_moves**2).sum(axis=1, keepdims=True) / 2
            terms = terms.swapaxes(0, 1)
            for k, proposal in enumerate(inner):
                given = self._moved(fixed, np.einsum("njc,nj->nc", loadings[:, width:], by_row[:, k]))
                np.add.at(terms[k], cluster, self._levels(given, loadings[:, :width], *proposal, moves[major]))
            return np.asarray((logsumexp(terms, axis=0) if outer_width else terms[0]).sum(axis=0))

        return np.concatenate(list(parallel_map(score, self._batches(candidates))))
