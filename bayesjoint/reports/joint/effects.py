"""Averages over a population: treatment effects, and the means of responses whether seen or not."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import pandas as pd

from bayesjoint.data.columns import Table, as_binary, label, name_rows
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.row_functions import RowFunction, difference
from bayesjoint.reports.contrasts import treatment_values
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.partitioned import over_partitions
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.joint.distributions import Distributions
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.probabilities import Probabilities
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.joint.structure import Structure
from bayesjoint.terms.factors import match_levels

type Effect = Literal["direct", "total"]
#: A response, or for switching regimes the one that each value of the treatment brings about.
type Outcome = str | Mapping[Any, str]
type Means = Probabilities | Distributions

_SAMPLED_ROWS = 24


def read_population(
    specification: JointSpecification,
    data: Table | None,
    columns: Sequence[str],
    weights: str | None,
    by: str | None,
    involved: Sequence[str],
) -> Population:
    """Read the rows over which to average a quantity that some responses are ``involved`` in."""
    frame = specification.read(data, columns, as_observed=True)
    if by in specification.structure.responses and (unseen := frame[by].isna().to_numpy()).any():
        raise InputError(
            f"by={by!r} is a response that is missing or not seen in {name_rows(frame, unseen)}. Pass the rows"
            " where it is seen as data=, or group by the response that selects it."
        )
    population = Population.of(specification, frame, data, weights, by)
    return replace(population, sampled=_sampled_rows(specification.equations, involved))


def _sampled_rows(equations: Equations, involved: Sequence[str]) -> int | None:
    """Give the rows to sample if a quantity takes an integral in each: fewer if it takes many."""
    outcome, *others = (equations.margins[name] for name in involved)
    if not (others or outcome.is_censored) or (equations.binary and not equations.integrated):
        return None
    return _SAMPLED_ROWS if all(other.family.binary for other in others) else _SAMPLED_ROWS // 4


def means_of(fitted: JointFitted, frame: pd.DataFrame, outcome: str) -> dict[Hashable, Means]:
    """Give what computes a response's mean, under the key None, or each of an ordinal one's probabilities."""
    specification = fitted.specification
    if specification.equations.binary:
        return {None: specification.probabilities(frame)}
    distributions = specification.distributions(frame, fitted.draws.typical)
    if not isinstance(family := specification.equations.margins[outcome].family, Ordinal):
        return {None: distributions}
    return {level: replace(distributions, at=number, exactly=True) for number, level in enumerate(family.levels)}


def _report(
    fitted: JointFitted,
    population: Population,
    functions: Mapping[Hashable, RowFunction],
    name: str,
    level: float,
    draws: bool,
) -> Estimates:
    """Average a mean, or each category's probability."""
    found = {key: population.report(fitted, function, name, level, draws) for key, function in functions.items()}
    if None in found:
        return found[None]
    if draws:
        import xarray as xr

        return xr.concat(list(found.values()), pd.Index(list(found), name="category")).transpose("chain", "draw", ...)
    table = (
        pd.DataFrame(found).T.rename_axis("category") if population.by is None else pd.concat(found, names=["category"])
    )
    return table.rename_axis(columns=name)


def known_by(specification: JointSpecification, by: str | None, outcome: str) -> list[str]:
    """List the responses on which an effect within the levels of ``by`` is conditioned."""
    structure = specification.structure
    known = structure.history(by) if by in structure.responses else []
    if outcome in known:
        raise InputError(
            f"an effect on {outcome!r} cannot be taken by={by!r}, which is that outcome or comes after it. Group by"
            " a covariate, or by a response that comes before."
        )
    _check_groups(specification.equations, by)
    return known


def _check_groups(equations: Equations, by: str | None) -> None:
    if by in equations.margins and not equations.margins[by].family.discrete:
        raise InputError(f"by={by!r} is a continuous response, which has no levels. Group by another column.")


@over_partitions
def ate(
    fitted: JointFitted,
    treatment: str,
    outcome: Outcome,
    *,
    values: Sequence[object] | None = None,
    effect: Effect = "direct",
    treated: bool = False,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Average the change in an outcome's mean when a treatment is set to one value rather than another."""
    check_choice("effect", effect, get_args(Effect.__value__))
    specification = fitted.specification
    equations = specification.equations
    check_choice("treatment", treatment, equations.columns)
    arms = _arms(specification, treatment, outcome, values)
    outcomes = list(dict.fromkeys(y for _, y in arms))
    roles = {y: _roles(specification, treatment, y, effect, treated, by, len(outcomes) > 1) for y in outcomes}
    summed, known = (list(dict.fromkeys(y for role in roles.values() for y in role[part])) for part in range(2))
    # Known responses came about under the treatment as it was. Otherwise its observed value does not matter.
    is_read = bool(known) and treatment not in equations.structure.responses
    unread = summed if is_read else [*summed, treatment]
    involved = [name for y in outcomes for name in equations.involved([y, *summed, *known])]
    columns = [name for name in equations.columns_of(involved) if name not in unread]
    needed = columns + known + [treatment] * treated
    population = read_population(specification, data, needed, weights, by, [outcomes[0], *summed, *known])
    if treated:
        is_treated = match_levels(population.frame[treatment], [label(arms[1][0])]) == 0
        population = population.where(is_treated if values is not None else as_binary(population.frame[treatment]) == 1)
    parents = [parent for y in outcomes for parent in equations.structure.parents[y]]
    population.require([name for name in columns if name not in known or name in parents])
    low, high = (
        {
            key: each.mean(y, {treatment: value}, *roles[y])
            for key, each in means_of(fitted, population.frame, y).items()
        }
        for value, y in arms
    )
    if list(low) != list(high):
        raise InputError(f"{listing(outcomes)} have different categories, so they cannot be compared.")
    contrast = "" if values is None else f" ({label(arms[1][0])} against {label(arms[0][0])})"
    name = f"{effect} effect of {treatment}{contrast} on {' and '.join(outcomes)}" + " in the treated" * treated
    return _report(fitted, population, {key: difference(high[key], low[key]) for key in low}, name, level, draws)


def _roles(
    specification: JointSpecification,
    treatment: str,
    outcome: str,
    effect: Effect,
    treated: bool,
    by: str | None,
    switches: bool,
) -> tuple[list[str], list[str]]:
    """Give the responses to sum over and those to condition on."""
    equations = specification.equations
    structure = equations.structure
    upstream = structure.ancestors(outcome, cut=[treatment])
    if not switches and treatment not in equations.columns_of([outcome, *upstream] if effect == "total" else [outcome]):
        cure = "Try effect='total'." if treatment in equations.columns_of(upstream) else "Add it to the formula."
        if treatment in structure.selectors[outcome] and structure.rivals(outcome):
            regimes = {structure.selectors[y].get(treatment): y for y in (structure.rivals(outcome)[0], outcome)}
            cure = f"To compare the regimes, give the outcome as {regimes}."
        raise InputError(f"{treatment!r} is not in the equation of {outcome!r}, so it has no {effect} effect. {cure}")
    if treated and treatment in equations.margins and not equations.margins[treatment].family.discrete:
        raise InputError(f"{treatment!r} is continuous, so no group is the treated. Leave out treated=True.")
    mediators = [y for y in upstream if treatment in equations.columns_of([y, *structure.ancestors(y)])]
    following = mediators if effect == "total" else []
    known = known_by(specification, by, outcome)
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


def _arms(
    specification: JointSpecification, treatment: str, outcome: Outcome, values: Sequence[object] | None
) -> list[tuple[object, str]]:
    """Give the treatment's two values as the formulas know them, the untreated one first, each with its outcome."""
    structure = specification.structure
    if isinstance(outcome, Mapping) and (values is not None or len(outcome) != 2):
        raise InputError(
            "for switching regimes give two outcomes, as in {0: 'untreated', 1: 'treated'}, and no values=."
        )
    outcomes = list(outcome.values()) if isinstance(outcome, Mapping) else [outcome] * 2
    for name in outcomes:
        check_choice("outcome", name, structure.responses)
    if values is not None or not isinstance(outcome, Mapping):
        takes_values = "families" in specification.source.arguments
        cure = "Give the two to compare as values=(low, high), or use" if takes_values else "Use"
        compared = treatment_values(specification.rows.frame[treatment], values, f"{cure} marginal_effects().")
        if values is None:
            return list(zip(compared, outcomes, strict=True))
    given = list(outcome) if isinstance(outcome, Mapping) else values
    coded = specification.equations.encode(pd.DataFrame({treatment: given}))[treatment].tolist()
    arms = list(zip(coded, outcomes, strict=True))
    for value, name in arms if isinstance(outcome, Mapping) else ():
        if (wanted := structure.selectors[name].get(treatment, value)) != value:
            raise InputError(f"{name!r} is the outcome where {treatment!r} is {wanted}, not {label(value)}. Swap them.")
    return arms[::-1] if isinstance(outcome, Mapping) and coded == [1, 0] else arms


@over_partitions
def average(
    fitted: JointFitted,
    outcome: str,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Average the mean of a response, whether or not it was seen."""
    specification = fitted.specification
    equations = specification.equations
    structure = specification.structure
    check_choice("outcome", outcome, structure.responses)
    _check_groups(equations, by)
    known = [by, *structure.selectors[by]] if by in structure.responses else []
    if outcome in known:
        raise InputError(f"within a level of by={by!r}, {outcome!r} is all 0 or all 1. Group by another column.")
    summed = unknown_causes(structure, outcome, known)
    involved = [outcome, *summed, *known]
    columns = [name for name in equations.columns_of(equations.involved(involved)) if name not in (outcome, *summed)]
    population = read_population(specification, data, columns + known, weights, by, involved)
    population.require(columns)
    functions = {
        key: each.conditional(outcome, summed, known) if known else each.mean(outcome, {}, summed)
        for key, each in means_of(fitted, population.frame, outcome).items()
    }
    kind = "mean" if equations.margins[outcome].family.categories is None else "prevalence"
    return _report(fitted, population, functions, f"{kind} of {outcome}", level, draws)


def unknown_causes(structure: Structure, outcome: str, known: Sequence[str]) -> list[str]:
    """List the responses over which the outcome's distribution given some others must be summed."""
    causes = dict.fromkeys(y for name in (outcome, *known) for y in structure.ancestors(name))
    return [y for y in causes if y not in (outcome, *known)]
