"""Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's, whose loop over the quantities takes longer than sampling when there are many group effects.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from bayesjoint.arrays import Floats
from bayesjoint.numerics.threads import parallel_map, slices

_FEWEST_DRAWS = 4
_CELLS_AT_ONCE = 2**16


def chain_statistics(values: Floats) -> Floats:
    """Give R-hat and the bulk and tail effective sizes (rows) of draws of shape (quantity, chain, draw)."""
    if values.shape[2] < _FEWEST_DRAWS:
        return np.full((3, len(values)), np.nan)
    parts = slices(len(values), _CELLS_AT_ONCE // values[0].size)
    with np.errstate(all="ignore"):
        found = np.hstack(list(parallel_map(_statistics, (values[part] for part in parts))))
    found[:, np.isnan(values).any(axis=(1, 2))] = np.nan
    return found


def _statistics(values: Floats) -> Floats:
    length = values.shape[2] // 2
    halves = np.concatenate([values[..., :length], values[..., -length:]], axis=1)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    r_hat = np.fmax(_r_hat(scores), _r_hat(folded)) if values.shape[1] > 1 else np.full(len(values), np.nan)
    quantiles = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size(1.0 * (halves <= quantile)) for quantile in quantiles))
    return np.array([r_hat, _effective_size(scores), tail])


def _normal_scores(values: Floats) -> Floats:
    """Replace each quantity's draws by the normal quantiles of their ranks, which ties share."""
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=-np.inf, append=np.inf) != 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], np.arange(count), 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], np.arange(count), count)[:, ::-1], axis=1)[:, ::-1]
    quantiles = ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last], axis=1)
    return scores.reshape(values.shape)


def _r_hat(values: Floats) -> Floats:
    within = values.var(axis=2, ddof=1).mean(axis=1)
    between = values.mean(axis=2).var(axis=1, ddof=1)
    return np.asarray(np.sqrt(between / within + 1 - 1 / values.shape[2]))


def _effective_size(values: Floats) -> Floats:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    _, chains, length = values.shape
    means = values.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, : 2 * max((length - 1) // 2, 1)] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    ends = np.arange(len(pairs)), summed.sum(axis=1)
    following = correlations[:, ::2][ends]
    time = 2 * np.minimum.accumulate(pairs[:, :-1], axis=1).sum(axis=1, where=summed) - 1
    time += np.where(pairs[ends] >= 0, following, np.maximum(following, 0))
    draws = chains * length
    time = np.where(np.ptp(values, axis=(1, 2)) > 0, np.maximum(time, 1 / np.log10(draws)), 1.0)
    return np.asarray(draws / time)
