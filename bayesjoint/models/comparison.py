"""Comparing fits of the same rows, by information criteria, cross-validation and Vuong's test."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_count, collected, listing, warn
from bayesjoint.estimation.integrators.catalogue import Method
from bayesjoint.estimation.integrators.quadrature import default_nodes, takes_default_nodes
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.models.cross_validation import Named, cross_validate
from bayesjoint.models.fit import Fit
from bayesjoint.models.multilevel import MultilevelFit
from bayesjoint.models.survival_results import SurvivalFit
from bayesjoint.progress import shown
from bayesjoint.reports.groups.overview import GroupOverview
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification

_ACCURATE = "quadrature or importance sampling"


@shown("Comparing")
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
        REML fits are refused unless all are such, with the same fixed effects.
    folds : int or None
        The number of folds for cross-validation, or None for none. Each fold is predicted from a refit to
        the others, which keeps the bases and chooses the smoothing parameters anew. A row with a frequency weight
        is split among the folds as its repeats would be. Under a sampling design each cluster stays whole.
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

    References
    ----------
    Vuong (1989).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
    >>> fits = {link: model.rebuilt(links=link).fit() for link in ("probit", "logit")}
    >>> bj.compare(fits, folds=None)["delta_aic"].round(1).to_dict()
    {'logit': 0.0, 'probit': 0.1}
    """
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Sequence) else [fits])
    named: Named = dict(pairs)
    orders = _matched_units(named)
    if folds is not None:
        check_count("folds", folds, 2)
    _check_restricted(named)
    named = _on_one_approximation(named)
    index = pd.Index(list(named))
    columns = {name: [getattr(fit, name) for fit in named.values()] for name in ("loglik", "edf", "aic", "bic")}
    table = pd.DataFrame(columns, index.rename("model") if index.nlevels == 1 else index)
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if folds is not None:
        table["cv_loglik"] = cross_validate(named, orders, folds, random_seed, executor)
    if all(fit._fitted.stated.independent_rows for fit in named.values()):
        table["vuong"] = _vuong(list(named.values()), orders)
        first, *_ = named.values()
        table["vuong_p_value"] = 2 * stdtr(first._fitted.estimate.degrees_of_freedom, -abs(table["vuong"]))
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
    if fits[0]._fitted.stated.sampling:
        variance = fits[0]._fitted.stated.variance_of(UnitScores.of_matrix(gaps[0], weights, gaps.T.copy()))[1]
        spreads = np.sqrt(np.maximum(np.diag(variance), 0))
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
    if len({each.source.design_columns for each in stated.values()}) > 1:
        raise InputError(
            "the fits differ in robust=, cluster= or survey=, and so in their criteria. Give all the same."
        )
    if len({each.sampling and each.sampling.units for each in stated.values()}) > 1:
        raise InputError(
            "the fits' designs have different independent units, as rows and groups are. Give all the same cluster=."
        )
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
        return outcomes and np.allclose(other.rows.weights[rows], first.rows.weights, rtol=1e-10, atol=0)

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


def _check_restricted(fits: Named) -> None:
    """Refuse restricted likelihoods unless all are of the same contrasts, those that the fixed effects leave."""
    stated = {name: fit._fitted.stated for name, fit in fits.items()}
    restricted = {
        name: each
        for name, each in stated.items()
        if isinstance(each, MultilevelSpecification) and each.integrator.reml
    }
    if not restricted:
        return
    first, *others = restricted.values()
    if len(restricted) < len(fits):
        cause = "the others are not"
    elif any(type(each.family) is not type(first.family) for each in others):
        cause = "their families differ"
    elif not all(first.has_fixed_effects_of(each) for each in others):
        cause = "their fixed effects differ"
    else:
        return
    raise InputError(
        f"{listing(restricted)} {'are' if others else 'is'} fitted by REML, and {cause}, so the likelihoods cannot be"
        " ranked. Refit with fit(reml=False)."
    )


def _on_one_approximation(fits: Named) -> Named:
    """Refit those whose approximations differ: by quadrature if they all allow it, and otherwise by Laplace's.

    The error of an approximation can be many units of log-likelihood, which would decide the ranking.
    """
    grouped = {name: fit for name, fit in fits.items() if isinstance(fit, MultilevelFit | SurvivalFit)}
    multilevel = {name: fit for name, fit in grouped.items() if fit._groups.is_approximate}
    kinds = {name: _approximation(fit._groups) for name, fit in multilevel.items()}
    if len(set(kinds.values())) > 1:
        rough = [name for name, kind in kinds.items() if kind != _ACCURATE]
        refinable = all(takes_default_nodes(multilevel[name]._groups.marginal) for name in rough)
        method: Method = "quadrature" if refinable else "laplace"
        changed = rough if refinable else [name for name in kinds if kinds[name] != _by_nodes(1)]
        with collected():  # Their convergence is in the table, and their accuracy is looked at below.
            for name in changed:
                fit = multilevel[name]
                multilevel[name] = cast(Any, fit.model).fit(fit._fitted.options["smoothing"], method=method)
        warn(
            f"The fits approximate the likelihood in different ways ({'; '.join(dict.fromkeys(kinds.values()))}), so"
            f" the table has {listing(changed)} refitted with method={method!r}. Fit all by one method to avoid this.",
            ConvergenceWarning,
        )
    if len(fits) > 1 and (poor := [name for name, fit in multilevel.items() if fit._groups.inaccuracy]):
        warn(
            f"The likelihood of {listing(poor)} is poorly approximated, which can change the ranking. Use"
            " method='quadrature' with enough nodes, or compare posteriors with arviz.compare.",
            ConvergenceWarning,
        )
    return {**fits, **multilevel}


def _approximation(groups: GroupOverview) -> str:
    marginal = groups.marginal
    accurate = groups.is_sampled or marginal.nodes >= default_nodes(marginal.nesting.width)
    return _ACCURATE if accurate else _by_nodes(marginal.nodes)


def _by_nodes(nodes: int) -> str:
    return "Laplace's" if nodes == 1 else f"quadrature with {nodes} nodes"
