"""Predictions, dependence and simulation from a joint binary model."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_binary, as_frame, require_complete
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.row_functions import RowFunction, averaged
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.tables import STATISTICS, predictions
from bayesjoint.specifications.binary.probabilities import Probabilities
from bayesjoint.specifications.binary.specification import BinarySpecification

type Kind = Literal["link", "marginal", "joint", "conditional", "dependence"]


def read_probabilities(
    fitted: Fitted[BinarySpecification], data: Table | None, columns: Sequence[str], *, as_observed: bool = False
) -> Probabilities:
    """Read rows. With ``as_observed`` the selection rules blank the responses that are not seen."""
    structure = fitted.specification.structure
    if data is None:
        fitted.specification.rows.require_in_memory("this")
    if as_observed:
        present = fitted.specification.rows.frame.columns if data is None else as_frame(data).columns
        columns = [
            *columns,
            *(y for name in columns for y in structure.selectors.get(name, ()) if y in present),
        ]
    return fitted.specification.probabilities(
        structure.encode(fitted.specification.covariates(data, columns), strict=as_observed)
    )


def predict(
    fitted: Fitted[BinarySpecification],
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
        ``"link"`` is each equation's predictor η, and ``"marginal"`` is F(η): the chance of a 1 if all
        covariates, endogenous ones too, were set to the row's values. ``"joint"`` is the chance of each
        pattern, such as ``"y1=1, y2=0"``, with every response following its equation and none hidden by
        selection. ``"conditional"`` is each response's chance of a 1 given the others. ``"dependence"``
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
    equations = fitted.specification.equations
    responses = fitted.specification.structure.responses
    wanted = level if interval else None
    if kind in ("link", "marginal"):
        probabilities = read_probabilities(fitted, data, equations.columns_of(responses))
        names = responses
        if kind == "link":
            values = np.stack([fitted.draws.linear(probabilities.columns(name), wanted) for name in names], axis=-1)
        else:
            values = np.stack(
                [fitted.draws.by_row(probabilities.margin(y), len(probabilities.frame), wanted) for y in names], axis=-1
            )
    else:
        probabilities, names, function = _coupled(fitted, data, kind, given)
        values = fitted.draws.by_row(function, len(probabilities.frame), wanted)
    return predictions(values, names, probabilities.frame, data)


def _coupled(
    fitted: Fitted[BinarySpecification], data: Table | None, kind: str, given: Mapping[str, object] | None
) -> tuple[Probabilities, list[str], RowFunction]:
    """Set up the predictions that involve the copula."""
    equations = fitted.specification.equations
    responses = fitted.specification.structure.responses
    if kind != "joint" and len(responses) == 1:
        raise InputError(f"kind={kind!r} needs two or more equations.")
    if kind == "dependence":
        probabilities = read_probabilities(fitted, data, equations.columns_of(equations.dependence))
        both = probabilities.pairwise()
        count = len(equations.pairs)
        return probabilities, equations.pairs, lambda coefficients, rows: both(coefficients, rows)[..., :count]
    from_rows = kind == "conditional" and given is None
    probabilities = read_probabilities(
        fitted, data, equations.columns if from_rows else equations.exogenous, as_observed=from_rows
    )
    patterns = np.array(list(product((0, 1), repeat=len(responses))))
    terms = [probabilities.log_pattern(dict(zip(responses, pattern, strict=True))) for pattern in patterns.tolist()]

    def log_joint(coefficients: Floats, rows: slice) -> Floats:
        return np.stack([term(coefficients, rows) for term in terms], axis=-1)

    if kind == "joint":
        names = [", ".join(f"{y}={v}" for y, v in zip(responses, pattern, strict=True)) for pattern in patterns]
        return probabilities, names, lambda coefficients, rows: np.exp(log_joint(coefficients, rows))
    facts = (
        probabilities.frame[responses].to_numpy()
        if given is None
        else _read_given(fitted, given, len(probabilities.frame))
    )
    targets = [j for j, name in enumerate(responses) if name not in (given or ())]

    def conditional(coefficients: Floats, rows: slice) -> Floats:
        joint = log_joint(coefficients, rows)
        results = []
        clashes = facts[rows, None, :] == 1 - patterns
        for j in targets:
            possible = np.where(np.delete(clashes, j, axis=2).any(axis=2), -np.inf, joint)
            results.append(
                np.exp(logsumexp(possible[..., patterns[:, j] == 1], axis=-1) - logsumexp(possible, axis=-1))
            )
        return np.stack(results, axis=-1)

    return probabilities, [responses[j] for j in targets], conditional


def _read_given(fitted: Fitted[BinarySpecification], given: Mapping[str, object], count: int) -> Floats:
    responses = fitted.specification.structure.responses
    if not isinstance(given, Mapping) or not 0 < len(given) < len(responses):
        raise InputError(f"given must set some of the responses but not all, as in {{{responses[0]!r}: 1}}.")
    facts = np.full((count, len(responses)), np.nan)
    for name, value in given.items():
        check_choice("response", name, responses)
        facts[:, responses.index(name)] = as_binary(pd.Series([value], name=name))
    return facts


def dependence(fitted: Fitted[BinarySpecification], *, level: float = 0.95) -> pd.DataFrame:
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
    parameter, tau = np.split(fitted.draws.summarize(mean_dependence(fitted), level), 2, axis=1)
    table = pd.DataFrame(parameter.T, pd.Index(fitted.specification.equations.pairs, name="pair"), STATISTICS)
    return table.assign(tau=tau[0], tau_lower=tau[2], tau_upper=tau[3])


def mean_dependence(fitted: Fitted[BinarySpecification]) -> Callable[[Floats], Floats]:
    """Make the function that gives each pair's parameter and then each one's tau, averaged over the rows."""
    equations = fitted.specification.equations
    rows = fitted.specification.rows
    names = equations.columns_of(equations.dependence)
    frame, weights = (names and rows.tally(names)) or (rows.frame[names], rows.weights)
    known = frame.notna().all(axis=1).to_numpy() if frame.shape[1] else np.arange(len(frame)) == 0
    mean = averaged(fitted.specification.probabilities(frame[known]).pairwise(), weights[known])
    return lambda coefficients: mean(coefficients)[:, 0]


def simulate(
    fitted: Fitted[BinarySpecification], data: Table | None = None, *, random_seed: int | None = None
) -> pd.DataFrame:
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
    probabilities = read_probabilities(fitted, data, fitted.specification.equations.exogenous)
    require_complete(probabilities.frame)
    values = probabilities.simulate(fitted.draws.one_vector(rng), rng)
    return pd.DataFrame(values.T, probabilities.frame.index, fitted.specification.structure.responses)
