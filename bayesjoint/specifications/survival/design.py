"""A survival model's baselines as they are learned from its rows, and the likelihood that they make of any rows."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import name_rows
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import InputError, located
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.likelihoods.dependent_times import DependentDurations
from bayesjoint.likelihoods.survival import AFTER, BEFORE, BETWEEN, EXACT, NOTHING, Durations
from bayesjoint.specifications.source import Source
from bayesjoint.specifications.survival.arguments import Equations
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.specifications.survival.dependence import Dependence
from bayesjoint.specifications.survival.times import FollowUp
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.factors import level_codes, levels_of
from bayesjoint.terms.layout import Layout, design_on
from bayesjoint.terms.time_varying import VaryingTerm

_MOST_STRATA = 50
_ENDINGS = {"event": "events", "censoring": "censored rows other than administrative ones"}


def learn_baselines(
    source: Source, equations: Equations, rows: FittedRows
) -> tuple[dict[str, Baselines], dict[str, float]]:
    """Give each equation's baselines, and the weight of the rows that end in its event."""
    columns = replace(equations.columns, entry=None)
    strata = equations.strata
    exits, counts = rows.tally([*columns.names, *filter(None, [strata])]) or (rows.frame, rows.weights)
    everyone = columns.read(exits)
    levels = source.learn("baseline levels", partial(levels_of, exits[strata])) if strata else ()
    if strata and not 1 < len(levels) <= _MOST_STRATA:
        cure = f"For many, add a frailty (1 | {strata}) to the formula instead." if len(levels) > 1 else "Leave it out."
        raise InputError(f"strata takes 2 to {_MOST_STRATA} levels, and {strata!r} has {len(levels):,}. {cure}")
    baselines = {}
    for name in equations.formulas:
        with located(f"Equation {name!r}"):
            _check_events(name, everyone.ended(name), columns.upper is not None)
            if strata:
                _check_strata(name, everyone, exits[strata], levels, rows)
            basis = source.learn(f"{name} baseline", partial(_basis, source, name, everyone, counts))
        baselines[name] = Baselines(basis, strata, levels)
    if equations.varying:
        rows.require_in_memory("a time-varying effect")
        varying = source.learn("varying terms", partial(_varying_terms, equations, rows))
        baselines["event"] = replace(baselines["event"], varying=varying)
    everyone.warn_of_tied_events(counts)
    if "censoring" in baselines and columns.administrative is None and columns.resolution is None:
        everyone.warn_of_ties_at_the_end(counts)
    return baselines, {name: float(counts @ everyone.ended(name)) for name in baselines}


def _check_events(name: str, ended: Floats, has_bounds: bool) -> None:
    if not ended.any():
        cure = "Every upper bound is blank." if has_bounds else "Check that 1 marks an event."
        raise InputError(
            f"there are no {_ENDINGS[name]} in the data. {cure if name == 'event' else 'Leave censoring out.'}"
        )


def _check_strata(name: str, seen: FollowUp, strata: pd.Series, levels: tuple[str, ...], rows: FittedRows) -> None:
    """Raise for a stratum whose baseline would run to zero, or to one step, or is seen at one time alone."""
    codes = level_codes(strata, levels)
    for number, level in enumerate(levels):
        lower, upper = seen.take(codes == number).bounds(name)
        times = np.r_[lower[lower > 0], upper[np.isfinite(upper)]]
        if np.isinf(upper).all():
            lack = f"no {_ENDINGS[name]}"
        elif lower.max() <= upper.min() or not np.ptp(times):
            lack = f"all its {_ENDINGS[name]} at what may be one time"
        else:
            continue
        where = name_rows(rows.frame, level_codes(rows.frame[strata.name], levels) == number)
        raise InputError(
            f"the stratum {level!r} of {strata.name!r} ({where}) has {lack}, so its baseline has no estimate. Merge it"
            " with another, or drop those rows."
        )


def _basis(source: Source, equation: str, seen: FollowUp, counts: Floats) -> Baseline:
    """Place the knots. Both ends of an interval count, where it does not start at 0."""
    ended = seen.ended(equation)
    wide = (ended == 1) & (seen.starts < seen.times) & (seen.starts > 0)
    weights = np.where(wide, counts / 2, counts)
    parts = np.r_[seen.times, seen.starts[wide]], np.r_[ended, ended[wide]], np.r_[weights, weights[wide]]
    times = parts[0]
    if wide.any():  # Subtracting a resolution must not make twins of the times on its grid.
        scale = 10 ** np.floor(np.log10(times))
        times = np.round(times / scale, 10) * scale
    return Baseline.learn(source.arguments["baseline"], source.arguments["time_scale"] == "log", times, *parts[1:])


def _varying_terms(equations: Equations, rows: FittedRows) -> list[VaryingTerm]:
    terms = {term.label: term for term in equations.formulas["event"].learned(rows.frame, rows.weights).parametric}
    found = []
    for label in equations.varying:
        with located(f"time_varying {label!r}"):
            if {name for factor in terms[label].factors for name in factor.columns} == {equations.strata}:
                raise InputError("each stratum has a baseline of its own already. Leave it out.")
            found.append(VaryingTerm.learn(terms[label], rows.frame))
    return found


def loglik_of(
    equations: Equations,
    layout: Layout,
    baselines: Mapping[str, Baselines],
    dependence: Dependence | None,
    rows: FittedRows,
    design: Design | None = None,
) -> LogLikelihood:
    """Give the likelihood of some rows. Its design is linear in the baselines' slopes, not in their coefficients."""
    seen = equations.columns.read(rows.frame)
    late = seen.entries > 0
    predictors = []
    kinds = []
    for (name, own), terms in zip(baselines.items(), (design or design_on(layout, rows.frame)).predictors, strict=True):
        multipliers = own.multipliers(rows.frame)
        lower, upper = seen.bounds(name)
        unbounded = np.isinf(upper)
        kind = np.select(
            [lower == upper, lower == 0],
            [EXACT, np.where(unbounded, NOTHING, BEFORE)],
            np.where(unbounded, AFTER, BETWEEN),
        )
        times = np.where(lower > 0, lower, seen.times)
        predictors.append(terms + own.columns(*_values(own.basis, times), multipliers))
        predictors.append(
            own.columns(*_changes(own.basis, times, np.where(kind == BETWEEN, upper, times)), multipliers)
        )
        if late.any():
            predictors.append(
                terms + own.columns(*_values(own.basis, np.where(late, seen.entries, times)), multipliers)
            )
        kinds.append(kind)
    links = tuple(equations.links.values())
    likelihood = Durations.of(links, bool(late.any()))
    if dependence:
        predictors.append(Columns(((Dense(np.ones((len(late), 1))), dependence.positions),), np.zeros(len(late))))
        likelihood = DependentDurations.joined(dependence.copula, links, bool(late.any()))
    return LogLikelihood(likelihood, Design(predictors), np.array([*kinds, late], dtype=float), rows.weights)


def _values(basis: Baseline, times: Floats) -> tuple[Floats, Integers]:
    points, index = np.unique(times, return_inverse=True)
    return basis.values(points), index


def _changes(basis: Baseline, starts: Floats, ends: Floats) -> tuple[Floats, Integers]:
    """Tabulate the basis functions' rise over each interval, or their rate where it has no width."""
    pairs, index = np.unique(starts + 1j * ends, return_inverse=True)  # A hash table collides on equal parts.
    table = basis.rates(pairs.real)
    wide = pairs.imag > pairs.real
    table[wide] = basis.values(pairs.imag[wide]) - basis.values(pairs.real[wide])
    return table, index
