"""Predictions and simulation from a joint model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, label, require_complete
from bayesjoint.errors import InputError, check_choice, listing, located
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.row_functions import COSTLY, RowFunction, Selection
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.effects import means_of, unknown_causes
from bayesjoint.reports.tables import predictions
from bayesjoint.specifications.joint.conditional import Conditional
from bayesjoint.specifications.joint.distributions import Distributions
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.probabilities import Probabilities, patterns
from bayesjoint.specifications.joint.specification import JointSpecification

type Kind = Literal["mean", "marginal", "conditional", "quantile", "probability", "link", "joint", "dependence"]
type Given = Mapping[str, object] | Sequence[str] | None
type At = float | Sequence[float] | Mapping[str, Any] | None


def predict(
    fitted: JointFitted,
    data: Table | None = None,
    kind: Kind = "marginal",
    *,
    given: Given = None,
    at: At = None,
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each row.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fitted rows. A row that lacks a covariate gets NaN.
    kind : str
        ``"mean"`` or ``"marginal"``: each response's mean if all covariates, endogenous ones too, were set to the
        row's values. For a binary response that is the probability of a 1, for a censored one the mean as censored,
        and an ordinal one gets each category's probability instead.
        ``"conditional"``: the same given other responses.
        ``"quantile"`` and ``"probability"``: points of the distribution function.
        ``"link"``: each predictor η, with that of any dispersion that has covariates.
        ``"joint"``: for binary responses, the probability of each pattern, such as ``"y1=1, y2=0"``, with every
        response following its equation and none hidden by selection.
        ``"dependence"``: each pair's copula parameter.
    given : dict or list, optional
        The responses to condition on: with their values, or as a list to use each row's. Nothing is then set, and
        responses that are not given follow their equations. By default ``"conditional"`` conditions each response
        on the row's values of all others, where those are seen.
    at : optional
        For ``"quantile"``, a probability or several, by default 0.5. For ``"probability"``, a dict such as
        ``{"visits": [0, 2]}``, which gives the chance of at most each value.
    interval : bool
        Add standard errors and intervals.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A column for each quantity, or with ``interval`` columns (quantity, statistic).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary(["low_weight ~ smoker + gained", "preterm ~ smoker"], bj.datasets.load("births")).fit()
    >>> fit.predict({"smoker": [0], "gained": [30]}, given={"preterm": 1}).round(1).iloc[0].to_dict()
    {'low_weight': 0.4}
    """
    specification = fitted.specification
    equations = specification.equations
    _check_request(equations, kind, given, at)
    wanted = level if interval else None
    conditions = given is not None or kind == "conditional"
    frame = _read_rows(specification, data, kind, given, conditions)
    if kind == "link":
        names = [y for y in equations.formulas if y in equations.margins or y in equations.varying_dispersions]
        values = np.stack([fitted.draws.linear(specification.link_columns(y, frame), wanted) for y in names], axis=-1)
    elif kind in ("joint", "dependence") or (conditions and equations.binary and _is_small(equations)):
        names, function = _through_copula(specification.probabilities(frame), kind, given)
        values = fitted.draws.by_row(function, len(frame), wanted)
    else:
        functions = _by_response(fitted, frame, kind, given, at)
        width = COSTLY if conditions or any(y.is_censored for y in equations.margins.values()) else 1
        names = list(functions)
        values = np.stack([fitted.draws.by_row(each, len(frame), wanted, width) for each in functions.values()], -1)
    return predictions(values, names, frame, data)


def _is_small(equations: Equations) -> bool:
    """Tell whether all the patterns of binary responses are quick to list, and have probabilities."""
    return not (equations.integrated or equations.unidentified)


def _check_request(equations: Equations, kind: Kind, given: Given, at: At) -> None:
    check_choice("kind", kind, get_args(Kind.__value__))
    responses = equations.structure.responses
    if given is not None and kind not in ("mean", "marginal", "conditional", "quantile", "probability"):
        raise InputError("given applies to kind='conditional', and to 'mean', 'quantile' and 'probability'.")
    if at is not None and kind not in ("quantile", "probability"):
        raise InputError("at applies to kind='quantile' and 'probability' only.")
    if kind in ("conditional", "dependence") and len(responses) == 1:
        raise InputError(f"kind={kind!r} needs two or more equations.")
    if kind == "joint" and not equations.binary:
        raise InputError("kind='joint' needs binary responses. Multiply a probability by another that is given it.")
    if kind in ("quantile", "probability") and equations.binary:
        raise InputError(f"kind={kind!r} needs a response that is not binary. A binary one's mean is its probability.")
    if given is not None:
        if not isinstance(given, Mapping | list | tuple) or not 0 < len(given) < len(responses):
            raise InputError(f"given must set some of the responses but not all, as in {{{responses[0]!r}: 1}}.")
        for name in given:
            check_choice("response", name, responses)


def columns_read(equations: Equations, kind: Kind, given: Given) -> list[str]:
    """List the columns that a prediction needs."""
    if isinstance(given, Mapping) or kind == "joint":
        return equations.exogenous
    if given is not None or kind == "conditional":
        return [*equations.exogenous, *(given or equations.margins)]
    return equations.dependence_columns if kind == "dependence" else equations.columns_of(equations.margins)


def _read_rows(
    specification: JointSpecification, data: Table | None, kind: Kind, given: Given, conditions: bool
) -> pd.DataFrame:
    columns = columns_read(specification.equations, kind, given)
    if not isinstance(given, Mapping):
        return specification.read(data, columns, as_observed=conditions)
    with located("given"):
        values = specification.equations.encode(pd.DataFrame({name: [value] for name, value in given.items()}))
        require_complete(values)
    return specification.read(data, columns).assign(**values.iloc[0].to_dict())


def _by_response(fitted: JointFitted, frame: pd.DataFrame, kind: Kind, given: Given, at: At) -> dict[str, RowFunction]:
    """Name the predictions that are of one response each, and give their functions."""
    specification = fitted.specification
    equations = specification.equations
    structure = equations.structure
    distributions = specification.distributions(frame, fitted.draws.typical)
    targets = [name for name in structure.responses if name not in (given or ())]
    if kind == "quantile":
        return _quantiles(distributions, targets, list(given or ()), 0.5 if at is None else at)
    if kind == "probability":
        chosen = _thresholds(distributions, targets, at)
    else:
        means = {y: means_of(fitted, frame, y) for y in targets}
        chosen = {
            (y, y if key is None else f"{y}={label(key)}"): each for y in targets for key, each in means[y].items()
        }
    functions = {}
    for (name, title), each in chosen.items():
        if given is None and kind != "conditional":
            functions[title] = each.mean(name)
            continue
        known = list(given or (y for y in structure.responses if y not in (name, *structure.rivals(name))))
        each = distributions if isinstance(each, Probabilities) else each
        functions[title] = each.conditional(name, unknown_causes(structure, name, known), known)
    return functions


def _quantiles(
    distributions: Distributions, targets: Sequence[str], known: list[str], at: At
) -> dict[str, RowFunction]:
    equations = distributions.equations
    probabilities = np.atleast_1d(np.asarray(at))
    if (
        probabilities.dtype.kind != "f"
        or probabilities.ndim > 1
        or not ((probabilities > 0) & (probabilities < 1)).all()
    ):
        raise InputError("for kind='quantile', at must be a probability between 0 and 1, or a list of them.")
    functions = {}
    for name in (y for y in targets if equations.margins[y].family.categories is None):
        if any(name in equations.structure.ancestors(y) for y in known):
            raise InputError(f"a quantile of {name!r} cannot be given a response that depends on it.")
        if known and (lacking := unknown_causes(equations.structure, name, known)):
            raise InputError(f"a quantile of {name!r} given {listing(known)} needs {listing(lacking)} to be given too.")
        for probability in probabilities:
            at_score = partial(_at_score, ndtri([probability]))
            functions[f"{name} {100 * probability:g}%"] = distributions.by_row(name, known, at_score)
    if not functions:
        raise InputError("categories have no quantiles. Use kind='mean' for their probabilities.")
    return functions


def _at_score(score: Floats, conditional: Conditional, rows: Selection) -> Floats:
    return conditional.quantile(score)


def _thresholds(
    distributions: Distributions, targets: Sequence[str], at: At
) -> dict[tuple[str, str], Probabilities | Distributions]:
    if not isinstance(at, Mapping) or not at:
        raise InputError(f"for kind='probability', give the values by response, as in at={{{targets[-1]!r}: [1, 2]}}.")
    chosen: dict[tuple[str, str], Probabilities | Distributions] = {}
    for name, wanted in at.items():
        check_choice("response that is not given", name, targets)
        margin = distributions.equations.margins[name]
        values = pd.Series(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted], name=name)
        with located("at"):
            require_complete(values.to_frame())
            numbers = margin.numbers(values) if isinstance(margin.family, Ordinal) else margin.coded(values)
        chosen |= {
            (name, f"{name}<={label(x)}"): replace(distributions, at=y) for x, y in zip(values, numbers, strict=True)
        }
    return chosen


def _through_copula(probabilities: Probabilities, kind: Kind, given: Given) -> tuple[list[str], RowFunction]:
    """Name the dependence, or what is predicted from the patterns of binary responses, and give its function."""
    pairs = probabilities.equations.pairs
    responses = probabilities.equations.structure.responses
    if kind == "dependence":
        both = probabilities.pairwise()
        return pairs, lambda coefficients, rows: both(coefficients, rows)[..., : len(pairs)]
    cells = patterns(responses)
    terms = [probabilities.log_event(cell, cell) for cell in cells]

    def log_joint(coefficients: Floats, rows: Selection) -> Floats:
        return np.stack([term(coefficients, rows) for term in terms], axis=-1)

    if kind == "joint":
        names = [", ".join(f"{y}={value}" for y, value in cell.items()) for cell in cells]
        return names, lambda coefficients, rows: np.exp(log_joint(coefficients, rows))
    frame = probabilities.frame
    known = frame[list(given or responses)].reindex(columns=responses).to_numpy(float)
    targets = [j for j, name in enumerate(responses) if name not in (given or ())]
    values = np.array([list(cell.values()) for cell in cells])

    def conditional(coefficients: Floats, rows: Selection) -> Floats:
        joint = log_joint(coefficients, rows)
        results = []
        clashes = known[rows, None, :] == 1 - values
        for j in targets:
            possible = np.where(np.delete(clashes, j, axis=2).any(axis=2), -np.inf, joint)
            results.append(np.exp(logsumexp(possible[..., values[:, j] == 1], axis=-1) - logsumexp(possible, axis=-1)))
        return np.stack(results, axis=-1)

    return [responses[j] for j in targets], conditional


def simulate(fitted: JointFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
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
    values = specification.simulator(frame).simulate(fitted.draws.one_vector(rng), rng)
    margins = specification.equations.margins
    return pd.DataFrame({y: margins[y].column(each) for y, each in zip(margins, values, strict=True)}, frame.index)
