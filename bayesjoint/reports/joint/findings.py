"""What a joint model is for: each endogenous treatment's effect, and each selected response's mean."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayesjoint.reports.joint import JointFitted, effects
from bayesjoint.reports.joint.marginal_effects import marginal_effects
from bayesjoint.reports.tables import STATISTICS, Estimates, term_index
from bayesjoint.reports.writeup.summary import optional
from bayesjoint.specifications.joint.equations import Equations

#: Gives some named quantities of a result, at a level.
type Finding = Callable[[JointFitted, float], dict[str, pd.Series]]


def of_structure(equations: Equations) -> dict[str, Finding]:
    """Name the quantities that ignoring the dependence would bias, and give their functions."""
    return dict(_of_structure(equations))


def effects_table(models: Mapping[str, JointFitted], level: float, notes: list[str]) -> pd.DataFrame:
    """Tabulate those quantities under each of some models, and note any that the data do not allow."""
    rows: dict[tuple[str, str], pd.Series] = {}
    for what, finding in of_structure(models["joint"].specification.equations).items():
        with optional(what, notes):
            found = {name: finding(fitted, level) for name, fitted in models.items()}
            rows |= {(quantity, name): found[name][quantity] for quantity in found["joint"] for name in models}
    return pd.DataFrame(
        np.reshape(list(rows.values()), (-1, 4)), term_index(list(rows), ["quantity", "model"]), STATISTICS
    )


def averages(fitted: JointFitted, level: float, notes: list[str]) -> pd.DataFrame:
    """Tabulate each response's mean or prevalence."""
    rows: dict[str, pd.Series] = {}
    for outcome in fitted.specification.structure.responses:
        with optional(f"the average of {outcome}", notes):
            rows |= _average(outcome, fitted, level)
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 4)), pd.Index(list(rows), name="quantity"), STATISTICS)


def _of_structure(equations: Equations) -> Iterator[tuple[str, Finding]]:
    structure = equations.structure
    for outcome in structure.responses:
        for treatment in structure.parents[outcome]:
            effect = _ate if equations.margins[treatment].family.binary else _slopes
            yield f"the effect of {treatment} on {outcome}", partial(effect, treatment, outcome)
        for selector, value in structure.selectors[outcome].items():
            for rival in structure.rivals(outcome):
                if value == 1 and structure.selectors[rival].get(selector) == 0:
                    yield f"the effect of {selector}", partial(_ate, selector, {0: rival, 1: outcome})
        if structure.selectors[outcome]:
            yield f"the average of {outcome}", partial(_average, outcome)


def _average(outcome: str, fitted: JointFitted, level: float) -> dict[str, pd.Series]:
    return _by_category(effects.average(fitted, outcome, level=level))


def _ate(treatment: str, outcome: effects.Outcome, fitted: JointFitted, level: float) -> dict[str, pd.Series]:
    return _by_category(effects.ate(fitted, treatment, outcome, level=level))


def _by_category(table: Estimates) -> dict[str, pd.Series]:
    if isinstance(table, pd.Series):
        return {table.name: table}
    return {f"{table.columns.name} = {category}": row for category, row in table.iterrows()}


def _slopes(treatment: str, outcome: str, fitted: JointFitted, level: float) -> dict[str, pd.Series]:
    """Give the marginal effects of a treatment that has no two values to compare."""
    found = {}
    for (_, contrast, *category), row in marginal_effects(fitted, outcome, treatment, level=level).iterrows():
        found[" = ".join([f"direct effect of {treatment} ({contrast}) on {outcome}", *map(str, category)])] = row
    return found
