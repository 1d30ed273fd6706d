"""A multilevel model's coefficients, its dispersion and its extra zeros, and those of them that are at a limit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, stdtr, stdtrit

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import is_numeric, label
from bayesjoint.errors import listing
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.row_functions import averaged
from bayesjoint.reports import terms
from bayesjoint.reports.multilevel import MultilevelFitted
from bayesjoint.reports.multilevel.satterthwaite import Satterthwaite
from bayesjoint.reports.tables import STATISTICS, tail_probabilities, term_index
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification

#: A size whose interval reaches so many times its estimate has an inverse within half a standard error of zero.
_UNBOUNDED = 50
#: Beyond this the likelihood is too flat for its curvature to place even the lower end.
_FLAT = 1e12


def coefficients(fitted: MultilevelFitted, satterthwaite: Satterthwaite | None, level: float) -> pd.DataFrame:
    """Tabulate a fit's terms, with any t tests, and without errors for those that run to a limit."""
    specification = fitted.specification
    table = terms.coefficients(fitted, level=level)
    _, function = specification.natural_coefficients()
    point = fitted.estimate.coefficients
    for limit in specification.limits:
        moves = np.abs(function(limit.directions(point).T)) / np.abs(function(np.eye(len(point)))).max(axis=1)[:, None]
        table.loc[(moves > 1e-6).any(axis=1), ["se", "lower", "upper", "p_value"]] = np.nan
    if satterthwaite is None:
        return table
    degrees = np.full(len(table), np.inf)
    rows = specification.layout.natural_rows(specification.response)
    degrees[: len(rows)] = [satterthwaite.degrees_of_freedom(np.outer(row, row)) for row in rows]
    reach = stdtrit(degrees, tail_probabilities(level)[1]) * table["se"]
    p_values = 2 * stdtr(degrees, -abs(table["estimate"] / table["se"]))
    return table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach, p_value=p_values, df=degrees)


def dispersion(fitted: MultilevelFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the family's second parameter and the chance of an extra zero, each averaged over the fitted rows.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` of the ``sd``, ``shape``, ``precision`` or ``size``, and of
        ``extra_zeros``, indexed by (response, parameter). One that is at its limit has the estimate alone, and a size
        that the data do not bound has no ``se``.
    """
    specification = fitted.specification
    equations = specification.equations
    rows = {}
    if name := equations.margin.dispersion:
        rows[str(specification.family.dispersion)] = _summarized(fitted, name, np.exp, level)
    if name := equations.zeros:
        rows["extra_zeros"] = _summarized(fitted, name, expit, level)
    index = term_index([(specification.response, parameter) for parameter in rows], ["response", "parameter"])
    return pd.DataFrame(list(rows.values()), index, STATISTICS, float)


def _summarized(fitted: MultilevelFitted, equation: str, inverse: Callable[[Floats], Floats], level: float) -> Floats:
    point = fitted.estimate.coefficients
    with np.errstate(over="ignore"):
        found = fitted.draws.summarize(mean_over_rows(fitted.specification, equation, inverse), level)[:, 0]
    for limit in fitted.specification.limits if fitted.chains is None else ():
        if limit.equation != equation:
            continue
        value = inverse(np.array(limit.sign * np.inf))
        if limit.note(point) and (np.isinf(value) or limit.reached(point).all()):
            return np.array([value, np.nan, np.nan, np.nan])
        if np.isinf(value) and found[3] > _UNBOUNDED * found[0]:
            found[1:] = np.nan, found[2] if found[3] < _FLAT * found[0] else np.nan, value
    return found


def mean_over_rows(
    specification: MultilevelSpecification, equation: str, function: Callable[[Floats], Floats]
) -> Callable[[Floats], Floats]:
    """Average a function of a predictor over the fitted rows, of which one stands for all if it is constant."""
    kept = slice(None if equation in specification.equations.varying else 1)
    columns = specification.layout.columns(equation, specification.rows.frame.iloc[kept])
    return averaged(lambda vectors, part: function(columns.take(part)(vectors)), specification.rows.weights[kept])


def limits_reached(fitted: MultilevelFitted) -> list[str]:
    """Name the family's parameters that a fit has at a limit."""
    specification = fitted.specification
    point = fitted.estimate.coefficients
    notes = [note for limit in specification.limits if (note := limit.note(point))]
    if empty := _empty_categories(specification):
        notes.append(f"the category {listing(empty)} is empty, so its probability is 0")
    return notes


def _empty_categories(specification: MultilevelSpecification) -> list[str]:
    """List an ordinal response's declared categories without rows, or the gaps in a run of whole numbers."""
    family = specification.family
    if not isinstance(family, Ordinal):
        return []
    values = specification.rows.frame[specification.response]
    if not is_numeric(values):
        return [label(each) for each in values.cat.categories if each not in family.levels]
    levels = np.array(family.levels, dtype=float)
    if (levels % 1).any() or np.ptp(levels) + 1 > 1.5 * len(levels):
        return []
    return [label(each) for each in np.setdiff1d(np.arange(levels[0], levels[-1]), levels).tolist()]
