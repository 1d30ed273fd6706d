"""Averages over a population: treatment effects and prevalences."""

from collections.abc import Hashable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayesjoint.data.columns import Table, as_binary, name_rows
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.binary.equations import Equations, Structure
from bayesjoint.specifications.binary.probabilities import difference
from bayesjoint.specifications.binary.specification import BinarySpecification

type Effect = Literal["direct", "total"]


def read_population(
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


def known_by(structure: Structure, by: str | None, outcome: str) -> list[str]:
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
    population = read_population(specification, data, columns + known + [treatment] * treated, weights, by)
    if treated:
        population = population.where(as_binary(population.frame[treatment]) == 1)
    population.require([name for name in columns if name not in known or name in equations.structure.parents[outcome]])
    probabilities = specification.probabilities(population.frame)
    arms = _arms(specification.rows.frame, treatment)
    low, high = (probabilities.probability(outcome, {treatment: value}, summed, known) for value in arms)
    name = f"{effect} effect of {treatment} on {outcome}" + (" in the treated" if treated else "")
    return population.report(fitted.draws, difference(high, low), name, level, draws)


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
    known = known_by(structure, by, outcome)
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
    population = read_population(specification, data, columns + known, weights, by)
    population.require(columns)
    events = specification.probabilities(population.frame)
    share = events.conditional(outcome, summed, known) if known else events.probability(outcome, {}, summed)
    return population.report(fitted.draws, share, f"prevalence of {outcome}", level, draws)
