"""Comparing fits of the same rows, by information criteria, cross-validation and Vuong's test."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_count, collected, listing, warn
from bayesjoint.estimation.integrators.catalogue import Method
from bayesjoint.estimation.integrators.quadrature import default_nodes, takes_default_nodes
from bayesjoint.models.fit import Fit
from bayesjoint.models.multilevel import MultilevelFit
from bayesjoint.numerics.seeds import generator
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.smoothing import SmoothingOption

type Named = Mapping[Hashable, Fit[Specification]]

_ACCURATE = "quadrature or importance sampling"
#: Beyond this many repeats of rows, each falls into a fold on its own, and the folds are no longer exactly even.
_MOST_DEALT = 5_000_000
#: A short table of counts is cheap to refit, so it is dealt out several times to average away the luck of the folds.
_SHORT_TABLE = 1000
_LEAST_MEAN_COUNT = 10
_DEALS = 5


def compare[Name: Hashable](
    fits: Mapping[Name, Fit[Specification]] | Sequence[Fit[Specification]],
    *,
    folds: int | None = 5,
    random_seed: int = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Compare fits of the same outcomes on the same rows.

    Parameters
    ----------
    fits : dict or sequence of fits
        Results of ``fit()``, of any model class. For posteriors, use ``arviz.compare``. Rows in another order are
        matched by their index. Multilevel fits by different approximations are refitted by one, with a warning.
    folds : int or None
        The number of folds for cross-validation, or None for none. Each fold is predicted from a refit to
        the others, which keeps the bases and chooses the smoothing parameters anew. A row with a frequency weight
        is split among the folds as its repeats would be.
    random_seed : int
        The seed of the folds, which are the same for all fits.
    executor : concurrent.futures.Executor, optional
        Where to run the refits.

    Returns
    -------
    DataFrame
        ``loglik``, ``edf``, ``aic``, ``delta_aic``, ``bic``, ``cv_loglik`` (higher is better) and
        ``converged``, the lowest AIC first. ``vuong`` and ``vuong_p_value`` test each fit against that first one
        (Vuong 1989, with AIC's correction): below -1.96 it is significantly worse. The test is for models that are
        not nested, such as two copulas, and is left out unless the rows are independent.
    """
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Sequence) else [fits])
    named: Named = dict(pairs)
    orders = _matched_units(named)
    if folds is not None:
        check_count("folds", folds, 2)
    named = _on_one_approximation(named)
    index = pd.Index(list(named))
    columns = {name: [getattr(fit, name) for fit in named.values()] for name in ("loglik", "edf", "aic", "bic")}
    table = pd.DataFrame(columns, index.rename("model") if index.nlevels == 1 else index)
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if folds is not None:
        table["cv_loglik"] = _cross_validate(named, orders, folds, random_seed, executor)
    if all(fit._fitted.stated.independent_rows for fit in named.values()):
        table["vuong"] = _vuong(list(named.values()), orders)
        table["vuong_p_value"] = 2 * ndtr(-abs(table["vuong"]))
    return table.assign(converged=[fit.converged for fit in named.values()]).sort_values("aic", kind="stable")


def _vuong(fits: Sequence[Fit[Specification]], orders: Sequence[Integers]) -> Floats:
    """Give each fit's statistic against the one of lowest AIC."""
    weights = fits[0]._fitted.stated.rows.weights
    aics = np.array([fit.aic for fit in fits])
    rows = [
        fit._fitted.stated.pointwise(fit._fitted.estimate.coefficients[None])[0, order] / weights
        for fit, order in zip(fits, orders, strict=True)
    ]
    gaps = rows - rows[int(np.argmin(aics))]
    gaps -= np.average(gaps, axis=1, weights=weights, keepdims=True)
    spreads = np.sqrt(gaps**2 @ weights)
    return np.asarray((aics.min() - aics) / 2 / np.where(spreads > 1e-6, spreads, np.nan))


def _matched_units(fits: Named) -> list[Integers]:
    """Give, for each fit, where it has each of the first one's units. Raise unless all are of the same data."""
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("give results of fit(), in a dict or a list. For posteriors, use arviz.compare.")
    for fit in fits.values():
        fit._fitted.stated.rows.require_in_memory("a comparison")
        if np.isnan(fit.loglik):
            raise InputError("a composite-likelihood fit has no AIC. Compare models of at most three equations.")
    stated = {name: fit._fitted.stated for name, fit in fits.items()}
    first = next(iter(stated))
    return [_order(stated[first], other, f"{first!r} and {name!r}") for name, other in stated.items()]


def _order(first: Specification, other: Specification, pair: str) -> Integers:
    """Match two models' units by the labels of their rows, or failing that by position."""
    wanted = first.modelled()
    found = other.modelled()
    if set(found) != set(wanted):
        raise InputError(
            f"{pair} model different outcomes ({listing(wanted)} against {listing(found)}), so their likelihoods"
            " cannot be compared."
        )

    def same(rows: Integers | slice) -> bool:
        outcomes = np.array_equal(found[list(wanted)].to_numpy(float)[rows], wanted.to_numpy(float), equal_nan=True)
        return outcomes and np.array_equal(other.rows.weights[rows], first.rows.weights)

    labels = other.rows.frame.index
    units = np.arange(len(other.observed.values))
    by_label = labels.get_indexer(first.rows.frame.index) if labels.is_unique else units[:0]
    if len(units) == len(found) and np.array_equal(np.sort(by_label), units) and same(by_label):
        order = np.asarray(by_label, dtype=np.intp)
    elif same(slice(None)):
        order = units
    else:
        raise InputError(
            f"{pair} were fitted to different rows, outcomes or weights ({len(first.rows):,} and {len(other.rows):,}"
            " rows), or to rows in another order that their index does not tell. Fit both to one table, after dropping"
            " the rows that either lacks."
        )
    if len(units) == len(labels) and (shuffled := _shuffled_columns(first.rows.frame, other.rows.frame.iloc[order])):
        warn(
            f"{pair} have the values of {listing(shuffled)} in different rows. If the rows were reordered, then vuong"
            " and cv_loglik pair the wrong ones: fit both to one table.",
            DataWarning,
        )
    return order


def _shuffled_columns(first: pd.DataFrame, other: pd.DataFrame) -> list[str]:
    """Name the columns that hold the same values in another order."""
    names = []
    for name in first.columns.intersection(other.columns):
        codes = pd.factorize(np.concatenate([first[name].to_numpy(object), other[name].to_numpy(object)]))[0]
        ours, theirs = np.split(codes, 2)
        if not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours), np.sort(theirs)):
            names.append(name)
    return names


def _on_one_approximation(fits: Named) -> Named:
    """Refit those whose approximations differ: by quadrature if they all allow it, and otherwise by Laplace's.

    The error of an approximation can be many units of log-likelihood, which would decide the ranking.
    """
    multilevel = {name: fit for name, fit in fits.items() if isinstance(fit, MultilevelFit)}
    kinds = {name: _approximation(fit) for name, fit in multilevel.items()}
    if len(set(kinds.values())) > 1:
        rough = [name for name, kind in kinds.items() if kind != _ACCURATE]
        refinable = all(takes_default_nodes(multilevel[name]._marginal) for name in rough)
        method: Method = "quadrature" if refinable else "laplace"
        changed = rough if refinable else [name for name in kinds if kinds[name] != _by_nodes(1)]
        with collected():  # Their convergence is in the table, and their accuracy is looked at below.
            for name in changed:
                fit = multilevel[name]
                multilevel[name] = fit.model.fit(fit._fitted.options["smoothing"], method=method)
        warn(
            f"The fits approximate the likelihood in different ways ({'; '.join(dict.fromkeys(kinds.values()))}), so"
            f" the table has {listing(changed)} refitted with method={method!r}. Fit all by one method to avoid this.",
            ConvergenceWarning,
        )
    if len(fits) > 1 and (poor := [name for name, fit in multilevel.items() if fit._inaccuracy]):
        warn(
            f"The likelihood of {listing(poor)} is poorly approximated, which can change the ranking. Use"
            " method='quadrature' with enough nodes, or compare posteriors with arviz.compare.",
            ConvergenceWarning,
        )
    return {**fits, **multilevel}


def _approximation(fit: MultilevelFit) -> str:
    marginal = fit._marginal
    accurate = fit._fitted.specification.integrator.unbiased or marginal.nodes >= default_nodes(marginal.nesting.width)
    return _ACCURATE if accurate else _by_nodes(marginal.nodes)


def _by_nodes(nodes: int) -> str:
    return "Laplace's" if nodes == 1 else f"quadrature with {nodes} nodes"


def _cross_validate(
    fits: Named, orders: Sequence[Integers], folds: int, seed: int, executor: Executor | None
) -> list[float]:
    """Give each fit's held-out log-likelihood. ``orders`` says where each has the units of the first."""
    weights = next(iter(fits.values()))._fitted.stated.rows.weights
    frequencies = np.ones(len(orders[0])) if (weights == 1).all() else weights
    deals = _DEALS if len(frequencies) <= _SHORT_TABLE and frequencies.mean() >= _LEAST_MEAN_COUNT else 1
    rng = generator(seed)
    splits = [split_among_folds(frequencies, folds, rng) for _ in range(deals)]
    training = [np.delete(shares, k, axis=0).sum(axis=0) for shares in splits for k in range(folds)]
    jobs = [
        (fit._fitted.stated, fit._fitted.options["smoothing"], kept[np.argsort(order)])
        for fit, order in zip(fits.values(), orders, strict=True)
        for kept in training
    ]
    found = list((executor.map if executor else map)(_held_out, *zip(*jobs, strict=True)))
    values, converged = np.reshape(found, (len(fits), -1, 2)).transpose(2, 0, 1)
    if doubtful := [name for name, done in zip(fits, converged.all(axis=1), strict=True) if not done]:
        warn(
            f"Some folds' refits of {listing(doubtful)} did not converge, as when a rare level has no events left,"
            " so their cv_loglik is unreliable. Use more folds, or merge rare levels.",
            ConvergenceWarning,
        )
    return list(values.sum(axis=1) / deals)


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
