"""Averages over a population: treatment effects, prevalences and marginal effects."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import Table, as_binary, is_numeric, label, name_rows
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, located, warn
from bayesjoint.numerics.differences import settled_stencil
from bayesjoint.numerics.row_functions import RowFunction
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.binary.equations import Equations, Structure
from bayesjoint.specifications.binary.probabilities import Probabilities, difference
from bayesjoint.specifications.binary.specification import BinarySpecification
from bayesjoint.terms.design import Columns
from bayesjoint.terms.jumps import jumps_along

type Effect = Literal["direct", "total"]
#: Whole numbers with at most this range, such as ages or counts, change by one.
_WIDEST_COUNT = 150


def _read_population(
    specification: BinarySpecification, data: Table | None, columns: Sequence[str], weights: str | None, by: str | None
) -> Population:
    """Read the rows to average over."""
    frame = specification.read(data, columns, as_observed=True)
    if by in specification.structure.responses and (unseen := frame[by].isna().to_numpy()).any():
        raise InputError(
            f"by={by!r} is a response that is missing or not seen in {name_rows(frame, unseen)}. Pass the rows"
            " where it is seen as data=, or group by the response that selects it."
        )
    return Population.of(specification, frame, data, weights, by)


def _known_by(structure: Structure, by: str | None, outcome: str) -> list[str]:
    """List the responses on which an effect within the levels of ``by`` is conditioned."""
    known = structure.history(by) if by in structure.responses else []
    if outcome in known:
        raise InputError(
            f"an effect on {outcome!r} cannot be taken by={by!r}, which is that outcome or comes after it. Group by"
            " a covariate, or by a response that comes before."
        )
    return known


def ate(
    fitted: BinaryFitted,
    treatment: str,
    outcome: str,
    *,
    effect: Effect = "direct",
    treated: bool = False,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Average the change in the probability of an outcome when a treatment is set to 1 rather than 0."""
    check_choice("effect", effect, get_args(Effect.__value__))
    specification = fitted.specification
    equations = specification.equations
    summed, known = _roles(equations, treatment, outcome, effect, treated, by)
    # Known responses came about under the treatment as it was. Otherwise its observed value does not matter.
    is_read = bool(known) and treatment not in equations.structure.responses
    unread = summed if is_read else [*summed, treatment]
    involved = equations.involved([outcome, *summed, *known])
    columns = [name for name in equations.columns_of(involved) if name not in unread]
    population = _read_population(specification, data, columns + known + [treatment] * treated, weights, by)
    if treated:
        population = population.where(as_binary(population.frame[treatment]) == 1)
    population.require([name for name in columns if name not in known or name in equations.structure.parents[outcome]])
    probabilities = specification.probabilities(population.frame)
    arms = _arms(specification.rows.frame, treatment)
    low, high = (probabilities.probability(outcome, {treatment: value}, summed, known) for value in arms)
    name = f"{effect} effect of {treatment} on {outcome}" + (" in the treated" if treated else "")
    return population.report(fitted, difference(high, low), name, level, draws)


def _roles(
    equations: Equations, treatment: str, outcome: str, effect: Effect, treated: bool, by: str | None
) -> tuple[list[str], list[str]]:
    """Give the responses to sum over and those to condition on."""
    structure = equations.structure
    check_choice("outcome", outcome, structure.responses)
    check_choice("treatment", treatment, equations.columns)
    upstream = structure.ancestors(outcome, cut=[treatment])
    if treatment not in equations.columns_of([outcome, *upstream] if effect == "total" else [outcome]):
        cure = "Try effect='total'." if treatment in equations.columns_of(upstream) else "Add it to the formula."
        raise InputError(f"{treatment!r} is not in the equation of {outcome!r}, so it has no {effect} effect. {cure}")
    mediators = [y for y in upstream if treatment in equations.columns_of([y, *structure.ancestors(y)])]
    following = mediators if effect == "total" else []
    known = _known_by(structure, by, outcome)
    if clash := [y for y in known if y in following]:
        raise InputError(
            f"the total effect lets {listing(clash)} follow the treatment, so it cannot be taken by={by!r}. Use"
            " effect='direct', or group by a column that the treatment does not affect."
        )
    if treated and treatment in structure.responses:
        known += structure.history(treatment)
    if known:
        known = list(dict.fromkeys([*known, *(y for y in upstream if y not in following)]))
    return [y for y in upstream if effect == "total" and y not in known], known


def _arms(frame: pd.DataFrame, name: str) -> list[Hashable]:
    """Give the treatment's two values as the formulas know them, the untreated one first."""
    values = frame[name].dropna().drop_duplicates()
    try:
        codes = as_binary(values)
    except InputError:
        codes = np.empty(0)
    if sorted(codes) != [0, 1]:
        found = listing(values)
        raise InputError(f"the treatment {name!r} must be 0/1 or yes/no, but has {found}. Use marginal_effects().")
    return list(values.iloc[np.argsort(codes)])


def prevalence(
    fitted: BinaryFitted,
    outcome: str,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Average the probability that a response is 1, whether or not it was seen."""
    specification = fitted.specification
    structure = specification.structure
    check_choice("outcome", outcome, structure.responses)
    known = [by, *structure.selectors[by]] if by in structure.responses else []
    if outcome in known:
        raise InputError(f"within a level of by={by!r}, {outcome!r} is all 0 or all 1. Group by another column.")
    causes = dict.fromkeys(y for name in (outcome, *known) for y in structure.ancestors(name))
    summed = [y for y in causes if y not in (outcome, *known)]
    involved = specification.equations.involved([outcome, *summed, *known])
    columns = [name for name in specification.equations.columns_of(involved) if name not in (outcome, *summed)]
    population = _read_population(specification, data, columns + known, weights, by)
    population.require(columns)
    events = specification.probabilities(population.frame)
    share = events.conditional(outcome, summed, known) if known else events.probability(outcome, {}, summed)
    return population.report(fitted, share, f"prevalence of {outcome}", level, draws)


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
    known = _known_by(specification.structure, by, outcome)
    if known:
        known = list(dict.fromkeys([*known, *specification.structure.ancestors(outcome)]))
    needed = specification.equations.columns_of(specification.equations.involved([outcome, *known]))
    population = _read_population(specification, data, needed + known, weights, by)
    population.require([name for name in needed if name not in known or name in columns])
    probabilities = specification.probabilities(population.frame)
    tables = {}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        with located(f"Equation {outcome!r}"):
            check_choice("covariate", name, columns)
        for contrast, function in _contrasts(fitted, _Covariate(probabilities, outcome, name, known)).items():
            tables[name, contrast] = population.table(fitted, function, level)
    if not tables:
        raise InputError(f"equation {outcome!r} has no covariates.")
    table = pd.concat(tables, names=["covariate", "contrast"])
    return table if by else table.droplevel(-1)


def _contrasts(fitted: BinaryFitted, covariate: "_Covariate") -> dict[str, RowFunction]:
    """Give a slope where the predictor has one, and labelled changes where it jumps."""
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
