"""Cross-validation: dealing the units into folds, and predicting each fold from a refit to the others."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, collected, listing, warn
from bayesjoint.models.fit import Fit
from bayesjoint.numerics.seeds import generator
from bayesjoint.progress import counted
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.smoothing import SmoothingOption

type Named = Mapping[Hashable, Fit[Specification]]

#: Beyond this many repeats of rows, each falls into a fold on its own, and the folds are no longer exactly even.
_MOST_DEALT = 5_000_000
#: A short table of counts is cheap to refit, so it is dealt out several times to average away the luck of the folds.
_SHORT_TABLE = 1000
_LEAST_MEAN_COUNT = 10
_DEALS = 5


def cross_validate(
    fits: Named, orders: Sequence[Integers], folds: int, seed: int, executor: Executor | None
) -> list[float]:
    """Give each fit's held-out log-likelihood. ``orders`` says where each has the units of the first."""
    first = next(iter(fits.values()))._fitted.stated
    weights = first.rows.weights
    frequencies = np.ones(len(orders[0])) if (weights == 1).all() else weights
    deals = _DEALS if len(frequencies) <= _SHORT_TABLE and frequencies.mean() >= _LEAST_MEAN_COUNT else 1
    rng = generator(seed)
    if whole := _whole_units(first):
        deals = 1
        splits = [weights * (_deal(*whole, folds, rng) == np.arange(folds)[:, None])]
    else:
        splits = [split_among_folds(frequencies, folds, rng) for _ in range(deals)]
    training = [np.delete(shares, k, axis=0).sum(axis=0) for shares in splits for k in range(folds)]
    jobs = [
        (fit._fitted.stated, fit._fitted.options["smoothing"], kept[np.argsort(order)])
        for fit, order in zip(fits.values(), orders, strict=True)
        for kept in training
    ]
    found = list(counted((executor.map if executor else map)(_held_out, *zip(*jobs, strict=True)), len(jobs), "folds"))
    values, converged = np.reshape(found, (len(fits), -1, 2)).transpose(2, 0, 1)
    if doubtful := [name for name, done in zip(fits, converged.all(axis=1), strict=True) if not done]:
        warn(
            f"Some folds' refits of {listing(doubtful)} did not converge, as when a rare level has no events left,"
            " so their cv_loglik is unreliable. Use more folds, or merge rare levels.",
            ConvergenceWarning,
        )
    return list(values.sum(axis=1) / deals)


def _whole_units(specification: Specification) -> tuple[Integers, Integers] | None:
    """Give each row's unit and stratum, where a design has units that no fold may split."""
    design = specification.sampling
    if design is None:
        return None
    columns = design.columns
    frame = specification.rows.frame
    if columns.kind == "robust":
        marginal = specification.marginal()
        return (marginal.units, np.zeros(len(frame), np.intp)) if marginal else None
    if columns.kind == "survey":
        units = design.keys(frame, design.groupings[0]) if columns.clusters else np.arange(len(frame))
        return units, design.keys(frame, design.groupings[-1])
    if len(columns.clusters) == 2:
        warn(
            f"No folds keep both ways of clustering whole. These keep {columns.clusters[0]!r} whole, so cv_loglik is"
            f" that of new levels of it in known levels of {columns.clusters[1]!r}.",
            DataWarning,
        )
    return design.keys(frame, columns.clusters[:1]), np.zeros(len(frame), np.intp)


def _deal(units: Integers, strata: Integers, folds: int, rng: np.random.Generator) -> Integers:
    """Give each row's fold, dealing out the units of one stratum after another."""
    codes, distinct = pd.factorize(units)
    if folds > len(distinct):
        raise InputError(f"folds={folds} is above the {len(distinct):,} clusters, which are kept whole.")
    own_strata = np.empty(len(distinct), np.intp)
    own_strata[codes] = strata
    order = np.lexsort([rng.permutation(len(distinct)), own_strata])
    return np.asarray(np.argsort(order)[codes] % folds)


def split_among_folds(frequencies: Floats, folds: int, rng: np.random.Generator) -> Floats:
    """Give each fold's (rows) share of each unit's (columns) frequency.

    A frequency of 2.5 is two repeats and a half one, which are dealt out as three separate rows would be.
    """
    repeats = np.ceil(frequencies).astype(np.int64)
    if folds > (total := repeats.sum()):
        raise InputError(f"folds={folds} is above the {total:,} units of observation.")
    if total > max(_MOST_DEALT, 2 * len(repeats)):
        shares = rng.multinomial(repeats - 1, np.full(folds, 1 / folds)).T.astype(float)
        last = rng.permutation(len(repeats)) % folds
    else:
        dealt = rng.permutation(total) % folds
        ends = np.cumsum(repeats) - 1
        shares = np.zeros((folds, len(repeats)))
        np.add.at(shares, (np.delete(dealt, ends), np.arange(len(repeats)).repeat(repeats - 1)), 1)
        last = dealt[ends]
    shares[last, np.arange(len(repeats))] += frequencies - (repeats - 1)
    return shares


def _held_out(whole: Specification, smoothing: SmoothingOption, training: Floats) -> tuple[float, bool]:
    """Refit with these frequencies. Give the log-likelihood of what they leave out, and whether the refit converged."""
    part = whole.reweighted(training)
    with collected():
        chosen, estimate = part.fit(smoothing)
    return whole.held_out_loglik(chosen, estimate), not part.explain(estimate)
