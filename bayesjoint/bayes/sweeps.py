"""Standardizing group effects one after another, each given the coefficients and the effects before it.

A brood with many ticks pins down the sum of its own effect, its location's and the fixed part. If each of those
moved alone, NUTS would crawl along that ridge. Here a brood's coordinate measures its distance from where the
others leave it, so the ridge is gone at every value of the standard deviations.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.stages import Reverse, Stage
from bayesjoint.numerics.jit import compiled


class Sweep(NamedTuple):
    """Independent normal effects, in the order in which they are standardized.

    Attributes
    ----------
    at, sd_at, sd_unit : ndarray
        Each effect's place in the state. Its standard deviation is ``sd_unit * state[sd_at]``.
    information, target : ndarray
        As in `Evidence`.
    starts, columns, pulls : ndarray
        A compressed sparse matrix, whose product with the state is taken off the target.
    """

    at: Integers
    sd_at: Integers
    sd_unit: Floats
    information: Floats
    target: Floats
    starts: Integers
    columns: Integers
    pulls: Floats


def eliminate(curvature: sparse.csr_array, prior: Floats, sizes: Sequence[int]) -> tuple[Floats, sparse.csr_array]:
    """Give each effect's information, and its pulls from what precedes it, with later effects integrated out.

    ``curvature`` has a row for each effect, and columns for the coefficients and then the effects, which come in
    sets of the given ``sizes``. Ties within a set are ignored: they arise only where factors are crossed.
    """
    first = curvature.shape[1] - curvature.shape[0]
    width = curvature.shape[1]
    information = np.empty(len(prior))
    pulls = []
    for start, end in reversed(list(pairwise(np.cumsum([0, *sizes])))):
        own = np.maximum(curvature.diagonal(first)[start:], 0)
        ties = curvature[start:, : first + start]
        shares = ties[:, first:].T @ sparse.diags_array(1 / (own + prior[start:end]))
        curvature = curvature[:start, : first + start] - shares @ ties
        ties.resize(end - start, width)
        information[start:end] = own
        pulls.append(ties)
    return information, sparse.vstack(pulls[::-1], format="csr")


def sweep_stage(sweep: Sweep) -> Stage:
    """Give the effects' normal priors."""

    def forward(state: Floats) -> tuple[float, Reverse]:
        log_prior, kept = _forward(state, sweep)
        return log_prior, lambda gradient: _reverse(gradient, kept, sweep)

    return forward


@compiled
def _forward(state: Floats, sweep: Sweep) -> tuple[float, Floats]:
    at, sd_at, sd_unit, information, target, starts, columns, pulls = sweep
    total = 0.0
    kept = np.empty((len(at), 4))
    for i in range(len(at)):
        left = target[i]
        sd = sd_unit[i] * state[sd_at[i]]
        for entry in range(starts[i], starts[i + 1]):
            left -= pulls[entry] * state[columns[entry]]
        share = 1 / (1 + information[i] * sd * sd)  # The prior's share of the precision.
        mean = left * sd * share
        standard = mean + np.sqrt(share) * state[at[i]]
        state[at[i]] = sd * standard
        total += np.log(share) - standard * standard
        kept[i, 0] = sd
        kept[i, 1] = share
        kept[i, 2] = left
        kept[i, 3] = standard
    return total / 2, kept


@compiled
def _reverse(gradient: Floats, kept: Floats, sweep: Sweep) -> None:
    at, sd_at, sd_unit, information, _, starts, columns, pulls = sweep
    for i in range(len(at) - 1, -1, -1):
        sd = kept[i, 0]
        share = kept[i, 1]
        left = kept[i, 2]
        standard = kept[i, 3]
        by_effect = gradient[at[i]]
        by_standard = by_effect * sd - standard
        through_share = information[i] * sd * share * (1 + by_standard * (standard + left * sd * share))
        gradient[sd_at[i]] += sd_unit[i] * (by_effect * standard + by_standard * left * share - through_share)
        gradient[at[i]] = by_standard * np.sqrt(share)
        for entry in range(starts[i], starts[i + 1]):
            gradient[columns[entry]] -= by_standard * sd * share * pulls[entry]
