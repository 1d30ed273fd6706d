"""Predictions, dependence and simulation from a joint binary model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_binary, require_complete
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.row_functions import RowFunction, averaged
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.tables import STATISTICS, predictions
from bayesjoint.specifications.binary.probabilities import Probabilities, patterns
from bayesjoint.specifications.binary.specification import BinarySpecification

type Kind = Literal["link", "marginal", "joint", "conditional", "dependence"]


def predict(
    fitted: BinaryFitted,
    data: Table | None = None,
    kind: Kind = "marginal",
    *,
    given: Mapping[str, object] | None = None,
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each row.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fitted rows. A row that lacks a covariate gets NaN.
    kind : {"marginal", "link", "joint", "conditional", "dependence"}
        ``"link"`` is each equation's predictor η, and ``"marginal"`` is F(η): the probability of a 1 if all
        covariates, endogenous ones too, were set to the row's values. ``"joint"`` is the probability of each
        pattern, such as ``"y1=1, y2=0"``, with every response following its equation and none hidden by
        selection. ``"conditional"`` is each response's probability of a 1 given the others. ``"dependence"``
        is each pair's copula parameter.
    given : dict, optional
        For ``"conditional"``: the responses to condition on, with their values. By default each response
        is conditioned on the row's values of the others, where those are seen.
    interval : bool
        Add standard errors and intervals.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A column for each quantity, or with ``interval`` columns (quantity, statistic).
    """
    check_choice("kind", kind, get_args(Kind.__value__))
    if given is not None and kind != "conditional":
        raise InputError("given applies to kind='conditional' only.")
    specification = fitted.specification
    equations = specification.equations
    names = specification.structure.responses
    if kind in ("conditional", "dependence") and len(names) == 1:
        raise InputError(f"kind={kind!r} needs two or more equations.")
    as_observed = kind == "conditional" and given is None
    if kind in ("joint", "conditional"):
        columns = equations.columns if as_observed else equations.exogenous
    else:
        columns = equations.dependence_columns if kind == "dependence" else equations.columns_of(names)
    frame = specification.read(data, columns, as_observed=as_observed)
    probabilities = specification.probabilities(frame)
    wanted = level if interval else None
    if kind == "link":
        values = np.stack([fitted.draws.linear(probabilities.columns(y), wanted) for y in names], axis=-1)
    elif kind == "marginal":
        margins = map(probabilities.probability, names)
        values = np.stack([fitted.draws.by_row(margin, len(frame), wanted) for margin in margins], axis=-1)
    else:
        names, function = _through_copula(probabilities, kind, given)
        values = fitted.draws.by_row(function, len(frame), wanted)
    return predictions(values, names, frame, data)


def _through_copula(
    probabilities: Probabilities, kind: Kind, given: Mapping[str, object] | None
) -> tuple[list[str], RowFunction]:
    """Name the predictions that involve the copula, and give their function."""
    pairs = probabilities.equations.pairs
    responses = probabilities.equations.structure.responses
    if kind == "dependence":
        both = probabilities.pairwise()
        return pairs, lambda coefficients, rows: both(coefficients, rows)[..., : len(pairs)]
    cells = patterns(responses)
    terms = [probabilities.log_event(cell, cell) for cell in cells]

    def log_joint(coefficients: Floats, rows: slice) -> Floats:
        return np.stack([term(coefficients, rows) for term in terms], axis=-1)

    if kind == "joint":
        names = [", ".join(f"{y}={value}" for y, value in cell.items()) for cell in cells]
        return names, lambda coefficients, rows: np.exp(log_joint(coefficients, rows))
    frame = probabilities.frame
    known = frame[responses].to_numpy() if given is None else np.tile(_read_given(given, responses), (len(frame), 1))
    targets = [j for j, name in enumerate(responses) if name not in (given or ())]
    values = np.array([list(cell.values()) for cell in cells])

    def conditional(coefficients: Floats, rows: slice) -> Floats:
        joint = log_joint(coefficients, rows)
        results = []
        clashes = known[rows, None, :] == 1 - values
        for j in targets:
            possible = np.where(np.delete(clashes, j, axis=2).any(axis=2), -np.inf, joint)
            results.append(np.exp(logsumexp(possible[..., values[:, j] == 1], axis=-1) - logsumexp(possible, axis=-1)))
        return np.stack(results, axis=-1)

    return [responses[j] for j in targets], conditional


def _read_given(given: Mapping[str, object], responses: Sequence[str]) -> Floats:
    if not isinstance(given, Mapping) or not 0 < len(given) < len(responses):
        raise InputError(f"given must set some of the responses but not all, as in {{{responses[0]!r}: 1}}.")
    values = np.full(len(responses), np.nan)
    for name, value in given.items():
        check_choice("response", name, responses)
        values[responses.index(name)] = as_binary(pd.Series([value], name=name))[0]
    return values


def dependence(fitted: BinaryFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the dependence of each pair of responses, averaged over the fitted rows.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A row for each pair: ``estimate``, ``se``, ``lower`` and ``upper`` of the correlation, or of the
        copula's parameter, and Kendall's ``tau`` with ``tau_lower`` and ``tau_upper``.
    """
    parameter, tau = np.split(fitted.draws.summarize(mean_dependence(fitted.specification), level), 2, axis=1)
    table = pd.DataFrame(parameter.T, pd.Index(fitted.specification.equations.pairs, name="pair"), STATISTICS)
    return table.assign(tau=tau[0], tau_lower=tau[2], tau_upper=tau[3])


def dependence_covariates(specification: BinarySpecification) -> tuple[pd.DataFrame, Floats]:
    """Give the fitted rows in which the dependence is known, with their weights. One row stands for a constant one."""
    rows = specification.rows
    names = specification.equations.dependence_columns
    frame, weights = (names and rows.tally(names)) or (rows.frame[names], rows.weights)
    known = frame.notna().all(axis=1).to_numpy() if names else np.arange(len(frame)) == 0
    return frame[known], weights[known]


def mean_dependence(specification: BinarySpecification) -> Callable[[Floats], Floats]:
    """Make the function that gives each pair's parameter and then each one's tau, averaged over the rows."""
    frame, weights = dependence_covariates(specification)
    mean = averaged(specification.probabilities(frame).pairwise(), weights)
    return lambda coefficients: mean(coefficients)[:, 0]


def simulate(fitted: BinaryFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw new responses, following the recursion and the selection rules.

    A fit uses its estimates, and a posterior one of its draws.

    Parameters
    ----------
    data : DataFrame, optional
        The covariates. By default those of the fitted rows.
    random_seed : int, optional
        The same seed gives the same responses.

    Returns
    -------
    DataFrame
        A column for each response, with NaN where it is not seen.
    """
    rng = generator(random_seed)
    specification = fitted.specification
    frame = specification.read(data, specification.equations.exogenous)
    require_complete(frame)
    values = specification.probabilities(frame).simulate(fitted.draws.one_vector(rng), rng)
    return pd.DataFrame(values.T, frame.index, specification.structure.responses)
