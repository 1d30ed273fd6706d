"""The average effects of covariates on a response's mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import Table, is_numeric, label
from bayesjoint.errors import DataWarning, InputError, check_choice, located, warn
from bayesjoint.numerics.differences import settled_stencil
from bayesjoint.numerics.row_functions import RowFunction
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.effects import Means, known_by, means_of, read_population
from bayesjoint.specifications.joint.probabilities import difference
from bayesjoint.terms.jumps import jumps_along
from bayesjoint.terms.predictor import Predictor

#: Whole numbers with at most this range, such as ages or counts, change by one.
_WIDEST_COUNT = 150


def marginal_effects(
    fitted: JointFitted,
    outcome: str,
    covariates: str | Sequence[str] | None = None,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the average direct effect of covariates on an outcome's mean, which for a binary one is its probability.

    A numeric covariate gets the mean derivative. A factor or a 0/1 covariate gets the mean change from
    its first level to each other one. A covariate along which the predictor jumps, as in ``I(age >= 35)``, gets
    the mean change when every row's value rises by the amount in the contrast's label: 1 for ages and counts,
    and otherwise a rounded standard deviation.

    Parameters
    ----------
    outcome : str
        A response.
    covariates : str or sequence of str, optional
        Columns of its equation. By default all but those of random and spatial effects.
    data, weights, by, level
        As for `ate`.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (covariate, contrast), an ordinal outcome's
        category, and any ``by``.
    """
    specification = fitted.specification
    check_choice("outcome", outcome, specification.structure.responses)
    equations = specification.equations
    columns = equations.columns_of([outcome])
    predictors = [specification.layout.predictors[name] for name in equations.margins[outcome].equations]
    if covariates is None:
        covariates = [name for name in columns if not any(name in each.grouping_columns for each in predictors)]
    if known := known_by(specification, by, outcome):
        known = list(dict.fromkeys([*known, *specification.structure.ancestors(outcome)]))
    needed = equations.columns_of(equations.involved([outcome, *known]))
    population = read_population(specification, data, needed + known, weights, by, [outcome, *known])
    population.require([name for name in needed if name not in known or name in columns])
    categories = means_of(fitted, population.frame, outcome)
    tables = {}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        with located(f"Equation {outcome!r}"):
            check_choice("covariate", name, columns)
        for category, means in categories.items():
            for contrast, function in _contrasts(fitted, _Covariate(means, predictors, name, known)).items():
                tables[name, contrast, "" if category is None else category] = population.table(fitted, function, level)
    if not tables:
        raise InputError(f"equation {outcome!r} has no covariates.")
    table = pd.concat(tables, names=["covariate", "contrast", "category"])
    table = table.droplevel("category") if None in categories else table
    return table if by else table.droplevel(-1)


def _contrasts(fitted: JointFitted, covariate: "_Covariate") -> dict[str, RowFunction]:
    """Give a slope where the predictor has one, and labelled changes where it jumps."""
    specification = fitted.specification
    frame = specification.rows.frame
    name = covariate.name
    active = specification.equations.active(frame)[covariate.outcome]
    values = frame.loc[active, name]
    if (
        any(name in each.factor_columns for each in covariate.predictors)
        or not is_numeric(values)
        or values.isin([0, 1]).all()
    ):
        return covariate.between_levels(list(pd.factorize(values, sort=True)[1]))
    seen = np.append(values.to_numpy(float), covariate.values)
    if not any(jumps_along(each, name, frame[active]) for each in covariate.predictors):
        if slope := covariate.slope(fitted.draws.typical, seen.min(), seen.max()):
            return {"slope": slope}
        warn(
            f"Equation {covariate.outcome!r} has no finite slope in {name!r} in some rows, as a square root has"
            " none at 0. The table gives the effect of a rise instead.",
            DataWarning,
        )
    return covariate.rise(_usual_rise(values.to_numpy(float), specification.rows.weights[active]), seen.max())


@dataclass(frozen=True, eq=False)
class _Covariate:
    """One column of an outcome's equation, in rows whose ``known`` responses are conditioned on."""

    means: Means
    #: The outcome's, and that of its dispersion.
    predictors: Sequence[Predictor]
    name: str
    known: Sequence[str]

    @property
    def outcome(self) -> str:
        """The response."""
        return self.predictors[0].name

    @property
    def values(self) -> Floats:
        """The column, if it is numeric."""
        return np.asarray(self.means.frame[self.name].to_numpy(float))

    def between_levels(self, levels: Sequence[object]) -> dict[str, RowFunction]:
        """Give the change from the first level to each other."""
        base, *others = (self._mean(level) for level in levels)
        names = (f"{label(level)} - {label(levels[0])}" for level in levels[1:])
        return {name: difference(other, base) for name, other in zip(names, others, strict=True)}

    def rise(self, amount: float, highest: float) -> dict[str, RowFunction]:
        """Give the change when each value rises, but only up to ``highest`` if a term is not defined beyond."""
        base = self._mean(self.values)
        name = f"+{amount:g}"
        try:
            return {name: difference(self._mean(self.values + amount), base)}
        except InputError:
            raised = self._mean(np.minimum(self.values + amount, highest))
            return {f"{name}, up to {highest:g}": difference(raised, base)}

    def slope(self, typical: Floats, low: float, high: float) -> RowFunction | None:
        """Give the derivative, unless some row has none. The steps are tried under ``typical`` coefficients."""

        def predictors(values: Floats, rows: Integers) -> Floats:
            frame = self.means.frame.iloc[rows].assign(**{self.name: values})
            return np.asarray(
                sum(self.means.layout.columns(each.name, frame)(typical) / each.unit for each in self.predictors)
            )

        stencil = settled_stencil(predictors, self.values, low, high)
        return self.means.slope(self.outcome, self.name, stencil, self.known) if stencil else None

    def _mean(self, values: object) -> RowFunction:
        return self.means.changed(self.outcome, self.name, values, self.known)


def _usual_rise(values: Floats, weights: Floats) -> float:
    if (values == values.round()).all() and np.ptp(values) <= _WIDEST_COUNT:
        return 1.0
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(f"{np.sqrt(variance):.1g}")
