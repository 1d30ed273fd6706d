"""Coefficients as odds, rate or hazard ratios, where the link makes them so."""

import numpy as np
import pandas as pd

from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.families.base import Family
from bayesjoint.families.lognormal import Lognormal
from bayesjoint.reports.tables import STATISTICS, term_index
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.survival.specification import SurvivalSpecification
from bayesjoint.terms.coding import Coding, DesignColumn


def _of_family(family: Family) -> str | None:
    if isinstance(family, Lognormal):
        return "ratio of medians"
    if family.link.name == "log":
        return "rate ratio" if family.discrete else "ratio of means"
    if family.link.name == "cloglog" and (family.binary or family.takes_trials):
        return "hazard ratio"
    return "odds ratio" if family.link.name == "logit" else None


def _by_equation(specification: Specification) -> dict[str, str | None]:
    match specification:
        case JointSpecification(equations=joint):
            return {name: _of_family(margin.family) for name, margin in joint.margins.items()}
        case MultilevelSpecification(equations=multilevel):
            zeros = {multilevel.zeros: "odds ratio"} if multilevel.zeros else {}
            return {specification.response: _of_family(specification.family), **zeros}
        case SurvivalSpecification(links=links):
            return {name: {"ph": "hazard ratio", "po": "odds ratio"}.get(link) for name, link in links.items()}
    return {}


def _is_level(coding: Coding, column: DesignColumn) -> bool:
    """Tell whether a column is an intercept, or stands in for one as a level of a factor without a reference."""
    codings = (coding.factors[factor].coding for factor, _ in column.parts)
    return all(each is not None and each.shape[0] == each.shape[1] for each in codings)


def effect_columns(specification: Specification, equation: str) -> list[DesignColumn]:
    """List an equation's columns but for the intercept, and for the strata, whose baselines differ in shape."""
    predictor = specification.layout.predictors.get(equation)
    if predictor is None:
        return []
    coding = predictor.parametric.coding
    strata = {specification.equations.strata} if isinstance(specification, SurvivalSpecification) else set()
    return [
        column
        for column in coding.columns
        if not {name for factor, _ in column.parts for name in coding.factors[factor].expression.columns} <= strata
    ]


def changing_with_time(specification: Specification) -> list[tuple[str, str]]:
    """List the rows of the coefficients whose effect is another at each time."""
    varying = specification.equations.varying if isinstance(specification, SurvivalSpecification) else ()
    return [("event", column.name) for column in effect_columns(specification, "event") if column.term in varying]


def _of_strata(specification: Specification) -> list[tuple[str, str]]:
    """List the rows of the coefficients that set a stratum's baseline apart from the first's."""
    rows = []
    for equation, predictor in specification.layout.predictors.items():
        effects = {column.name for column in effect_columns(specification, equation)}
        terms = [column.name for column in predictor.parametric.coding.columns if column.parts]
        rows += [(equation, name) for name in terms if name not in effects]
    return rows


def flagged(specification: Specification, table: pd.DataFrame) -> pd.DataFrame:
    """Label the coefficients that a reader would take for ordinary effects, and that are none."""
    flags = dict.fromkeys(table.index[table["se"].isna()], " (undetermined)")
    flags |= dict.fromkeys(changing_with_time(specification), " (time-varying)")
    if isinstance(specification, SurvivalSpecification):
        flags |= dict.fromkeys(_of_strata(specification), " (stratum)")
    return table.set_axis(term_index([(name, term + flags.get((name, term), "")) for name, term in table.index]))


def as_ratios(specification: Specification, coefficients: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate the rows that are log ratios."""
    changing = changing_with_time(specification)
    kinds = {}
    for equation, kind in _by_equation(specification).items():
        coding = specification.layout.predictors[equation].parametric.coding
        for column in effect_columns(specification, equation) if kind else ():
            if not _is_level(coding, column) and (equation, column.name) not in changing:
                kinds[equation, column.name] = kind
    table = coefficients[[key in kinds for key in coefficients.index]].copy()
    with np.errstate(over="ignore"):
        for name in set(STATISTICS) - {"se"}:
            table[name] = np.exp(table[name])
    table["se"] *= table["estimate"]
    return table.assign(ratio=[kinds[key] for key in table.index])


def ratios(specification: Specification, coefficients: pd.DataFrame) -> pd.DataFrame:
    """Give `as_ratios`, but refuse a model that has none, and warn of terms that change with time."""
    table = as_ratios(specification, coefficients)
    varying = [term for _, term in changing_with_time(specification)]
    changes = (
        f"effect of {listing(varying)} changes with time, so it has no one ratio, and its coefficient is no log hazard"
        " ratio. See time_varying(), or divide two rows of predict(kind='hazard')."
    )
    if varying and not len(table):
        raise InputError(f"the {changes}")
    if not len(table):
        raise InputError(
            "no coefficient of this model is a log ratio. That takes a linear or factor term under a logit, log, 'ph'"
            " or 'po' link. Use coefficients(), or for effects on the response's scale marginal_effects() or ate()."
        )
    if varying:
        warn(f"The {changes}", DataWarning)
    return table
