"""A result as one column of a regression table, in the plug-in format of the package maketables."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.ratios import as_ratios, flagged
from bayesjoint.reports.terms import curves
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.groups.specification import GroupedSpecification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.survival.specification import SurvivalSpecification

_COLUMNS = {"estimate": "b", "se": "se", "t": "t", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
_RATIO_COLUMNS = {"estimate": "ratio", "lower": "ratio95l", "upper": "ratio95u"}


def responses(specification: Specification) -> list[str]:
    """List what heads the column."""
    match specification:
        case JointSpecification():
            return specification.structure.responses
        case MultilevelSpecification():
            return [specification.response]
        case SurvivalSpecification():
            return [specification.equations.columns.time]
    assert isinstance(specification, MarkedSpecification)
    return [specification.columns.value]


def _label(specification: Specification, equation: str, term: str) -> str:
    """Name a term with its equation, unless that is the only response's.

    maketables would read a colon as an interaction, and LaTeX would print neither a tilde nor a bar.
    """
    is_main = (
        equation == "event"
        if isinstance(specification, SurvivalSpecification)
        else responses(specification) == [equation]
    )
    low, bar, high = term.partition("|")
    term = f"cut {low}/{high}" if bar and "(" not in term and "[" not in term else term
    return term if is_main else f"{_pair(specification, equation)}, {term}"


def _pair(specification: Specification, name: str) -> str:
    is_pair = isinstance(specification, JointSpecification) and name in specification.equations.dependence
    return f"dependence({name.replace('~', ', ')})" if is_pair else name


def _is_correlation(specification: Specification) -> bool:
    copula = (
        specification.equations.copula
        if isinstance(specification, JointSpecification | SurvivalSpecification)
        else None
    )
    return bool(copula and copula.elliptical)


def _parameter(specification: Specification, table: str, key: Hashable) -> str:
    first, second = key if isinstance(key, tuple) else str(key).split("~", 1)
    if table.startswith("group"):  # So that drop="Intercept" keeps these rows.
        second = re.sub(r"\bIntercept\b", "intercept", second)
    return {
        "dependence": f"{'correlation' if _is_correlation(specification) else 'theta'}({first}, {second})",
        "dispersion": f"{second}({first})",
        "group_sd": f"sd({second} by {first})",
        "group_correlations": f"correlation({second.replace('~', ', ')} by {first})",
        "cross_correlations": f"correlation({first}, {second})",
    }[table]


def coefficient_table(
    fitted: Fitted[Specification], coefficients: pd.DataFrame, parameters: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """Stack the coefficients and the tables of the other ``parameters``.

    Those others are on their own scales already, so a table of ratios has them as they are.
    """
    specification = fitted.specification
    coefficients = coefficients.assign(t=coefficients["estimate"] / coefficients["se"])
    coefficients = coefficients.drop(_constant_dispersions(specification), level="equation")
    ratios = as_ratios(specification, coefficients.dropna(subset="se"))[list(_RATIO_COLUMNS)]
    coefficients = flagged(specification, coefficients.join(ratios.rename(columns=_RATIO_COLUMNS)))
    parts = [coefficients.set_axis([_label(specification, *key) for key in coefficients.index])]
    for name in ("dispersion", "dependence", "group_sd", "group_correlations", "cross_correlations"):
        if len(table := parameters.get(name, pd.DataFrame())):
            is_tested = name == "dependence" and _is_correlation(specification) and fitted.chains is None
            table = _with_wald_test(table, fitted.estimate.degrees_of_freedom) if is_tested else table
            table = table.assign(**{ratio: table[own] for own, ratio in _RATIO_COLUMNS.items()})
            parts.append(table.set_axis([_parameter(specification, name, key) for key in table.index]))
    stacked = pd.concat(parts).reindex(columns=[*_COLUMNS, *_RATIO_COLUMNS.values()])
    return stacked.rename(columns=_COLUMNS).astype(float).rename_axis("Coefficient")


def _constant_dispersions(specification: Specification) -> list[str]:
    """List the equations whose one coefficient has a row on its own scale. Its stars would depend on the units."""
    match specification:
        case JointSpecification(equations=joint):
            names = [margin.dispersion for margin in joint.margins.values()]
        case MultilevelSpecification(equations=multilevel):
            names = [multilevel.margin.dispersion, multilevel.zeros]
        case _:
            return []
    return [name for name in names if name and not specification.layout.predictors[name].formula.columns]


def _with_wald_test(correlations: pd.DataFrame, degrees_of_freedom: float) -> pd.DataFrame:
    """Test on Fisher's scale. Among rows with stars, one without would read as no evidence of dependence."""
    estimate = correlations["estimate"].where(correlations["estimate"].abs() < 1)
    t = np.arctanh(estimate) * (1 - estimate**2) / correlations["se"]
    return correlations.assign(t=t, p_value=2 * stdtr(degrees_of_freedom, -t.abs()))


def smooth_terms(specification: Specification) -> str | None:
    """List the smooths, which have no one coefficient, as maketables takes terms that it only ticks."""
    labels = (
        _label(specification, name, each.term.label) for each in curves(specification.layout) for name in each.equations
    )
    return "+".join(label.replace("+", "plus") for label in labels) or None


def sample_sizes(fitted: Fitted[Specification]) -> dict[str, object]:
    """Count the rows, events, groups and clusters. maketables has labels for its own keys, and prints the others."""
    specification = fitted.stated
    found: dict[str, object] = {"N": len(specification.rows)}
    if specification.source.arguments.get("weights"):
        found["Total weight"] = specification.rows.counts.weight
    if isinstance(specification, SurvivalSpecification) and not specification.source.arguments.get("survey"):
        found["events"] = specification.events["event"]
    if isinstance(specification, GroupedSpecification):
        found |= {f"Levels of {term.group}": len(term.levels) for term in specification.terms}
    if isinstance(specification, MarkedSpecification):
        found["Subjects"] = len(specification.subjects)
    if (design := specification.sampling) and design.columns.clusters:
        found["n_clusters"] = design.units
    return found


def kind_of_errors(fitted: Fitted[Specification]) -> str:
    """Say in a word or two what the standard errors are."""
    design = fitted.stated.sampling
    if design is None:
        return "posterior" if fitted.chains else "sandwich" if fitted.stated.composite else "model"
    if design.strata is not None:
        return "survey"
    return f"by: {' + '.join(design.columns.clusters)}" if design.columns.clusters else "robust"
