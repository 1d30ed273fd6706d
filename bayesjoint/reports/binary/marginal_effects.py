"""Average marginal effects: slopes where the predictor has them, and labelled changes where it jumps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import Table, is_numeric, label
from bayesjoint.errors import DataWarning, InputError, check_choice, located, warn
from bayesjoint.numerics.differences import settled_stencil
from bayesjoint.numerics.row_functions import RowFunction
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.binary.effects import known_by, read_population
from bayesjoint.specifications.binary.probabilities import Probabilities, difference
from bayesjoint.terms.design import Columns
from bayesjoint.terms.jumps import jumps_along

#: Whole numbers with at most this range, such as ages or counts, change by one.
_WIDEST_COUNT = 150


def marginal_effects(
    fitted: BinaryFitted,
    outcome: str,
    covariates: str | Sequence[str] | None = None,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the average direct effect of covariates on the probability of an outcome.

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
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (covariate, contrast) and any ``by``.
    """
    specification = fitted.specification
    check_choice("outcome", outcome, specification.structure.responses)
    predictor = specification.layout.predictors[outcome]
    columns = predictor.formula.columns
    if covariates is None:
        covariates = [name for name in columns if name not in predictor.grouping_columns]
    known = known_by(specification.structure, by, outcome)
    if known:
        known = list(dict.fromkeys([*known, *specification.structure.ancestors(outcome)]))
    needed = specification.equations.columns_of(specification.equations.involved([outcome, *known]))
    population = read_population(specification, data, needed + known, weights, by)
    population.require([name for name in needed if name not in known or name in columns])
    probabilities = specification.probabilities(population.frame)
    tables = {}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        with located(f"Equation {outcome!r}"):
            check_choice("covariate", name, columns)
        for contrast, function in _contrasts(fitted, _Covariate(probabilities, outcome, name, known)).items():
            tables[name, contrast] = population.table(fitted.draws, function, level)
    if not tables:
        raise InputError(f"equation {outcome!r} has no covariates.")
    table = pd.concat(tables, names=["covariate", "contrast"])
    return table if by else table.droplevel(-1)


def _contrasts(fitted: BinaryFitted, covariate: "_Covariate") -> dict[str, RowFunction]:
    specification = fitted.specification
    frame = specification.rows.frame
    name = covariate.name
    predictor = specification.layout.predictors[covariate.outcome]
    active = specification.equations.active(frame)[covariate.outcome]
    values = frame.loc[active, name]
    if name in predictor.factor_columns or not is_numeric(values) or values.isin([0, 1]).all():
        return covariate.between_levels(list(pd.factorize(values, sort=True)[1]))
    seen = np.append(values.to_numpy(float), covariate.values)
    if not jumps_along(predictor, name, frame[active]):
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

    probabilities: Probabilities
    outcome: str
    name: str
    known: Sequence[str]

    @property
    def values(self) -> Floats:
        """The column, if it is numeric."""
        return np.asarray(self.probabilities.frame[self.name].to_numpy(float))

    def between_levels(self, levels: Sequence[object]) -> dict[str, RowFunction]:
        """Give the change from the first level to each other."""
        base, *others = (self._probability(level) for level in levels)
        names = (f"{label(level)} - {label(levels[0])}" for level in levels[1:])
        return {name: difference(other, base) for name, other in zip(names, others, strict=True)}

    def rise(self, amount: float, highest: float) -> dict[str, RowFunction]:
        """Give the change when each value rises, but only up to ``highest`` if a term is not defined beyond."""
        base = self._probability(self.values)
        name = f"+{amount:g}"
        try:
            return {name: difference(self._probability(self.values + amount), base)}
        except InputError:
            raised = self._probability(np.minimum(self.values + amount, highest))
            return {f"{name}, up to {highest:g}": difference(raised, base)}

    def slope(self, typical: Floats, low: float, high: float) -> RowFunction | None:
        """Give the derivative, unless some row has none. The steps are tried under ``typical`` coefficients."""
        stencil = settled_stencil(lambda values, rows: self._predictor(values, rows)(typical), self.values, low, high)
        if stencil is None:
            return None
        centre = self._predictor(self.values)
        neighbours = [self._predictor(values) for values in stencil.neighbours]
        derivative = self.probabilities.derivative(self.outcome, self.known)

        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            level = centre.take(rows)(coefficients)
            changes = np.stack([neighbour.take(rows)(coefficients) - level for neighbour in neighbours], axis=1)
            return np.asarray(derivative(coefficients, rows) * (stencil.weights[:, rows] * changes).sum(axis=1))

        return evaluate

    def _predictor(self, values: object, rows: Integers | slice = slice(None)) -> Columns:
        frame = self.probabilities.frame.iloc[rows].assign(**{self.name: values})
        return self.probabilities.layout.columns(self.outcome, frame)

    def _probability(self, values: object) -> RowFunction:
        return self.probabilities.at_predictor(self.outcome, self._predictor(values), self.known)


def _usual_rise(values: Floats, weights: Floats) -> float:
    if (values == values.round()).all() and np.ptp(values) <= _WIDEST_COUNT:
        return 1.0
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(f"{np.sqrt(variance):.1g}")
