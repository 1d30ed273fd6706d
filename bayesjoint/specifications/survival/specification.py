"""The description of a survival model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.catalogue import read_integrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.objective import Builder, Objective, summed
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.survival import SURVIVAL_LINKS, SurvivalLink, predictor_at
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import Combination, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Observed
from bayesjoint.specifications.groups.covariances import make_covariances
from bayesjoint.specifications.groups.specification import GroupedSpecification, Groups, grouped
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.specifications.survival.arguments import Equations, check_shared_alike
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.specifications.survival.coefficients import natural_coefficients
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.dependence import Dependence
from bayesjoint.specifications.survival.design import learn_baselines, loglik_of
from bayesjoint.specifications.survival.ends import Ends
from bayesjoint.specifications.survival.extrapolation import Extrapolation
from bayesjoint.specifications.survival.times import FollowUp
from bayesjoint.specifications.taus import with_interior_mode
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.parametric import INTERCEPT

LINK_NAMES = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
#: What a time-varying coefficient is under each link.
EFFECT_NAMES = {
    "ph": "log ratio of cumulative hazards",
    "po": "log odds ratio of the event so far",
    "probit": "shift of the normal score",
}


@dataclass(frozen=True, eq=False)
class SurvivalSpecification(GroupedSpecification):
    """Censored times, with an equation for the event and perhaps one for the censoring."""

    equations: Equations
    baselines: Mapping[str, Baselines]
    dependence: Dependence | None
    #: For each equation, the weight of the rows that end in its event.
    events: Mapping[str, float]

    takes_partitions = True
    # Outlying rows without events say nothing of a smooth at the mode, and yet bound it steeply at a larger sd.
    least_information = 0.6
    unbounded_cause = "a group of rows has no events, or has all of its events before the others"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        equations = Equations.read(given, source.known_columns)
        prepare = partial(equations.columns.rows_of, equations.covariates, given["weights"])
        source, rows = source.read_rows(prepare, equations.columns.flags)
        baselines, events = learn_baselines(source, equations, rows)
        extras = {name: own.terms for name, own in baselines.items()}
        layout, design = source.assemble(equations.formulas, rows, shared=equations.shared, extras=extras)
        check_shared_alike(layout, equations.shared)
        baselines = {name: own.placed(layout, name) for name, own in baselines.items()}
        dependence = Dependence.of(equations.copula, layout) if equations.copula else None
        loglik = loglik_of(equations, layout, baselines, dependence, rows, design)
        terms = _frailty_terms(source, equations, rows)

        levels = {name: _level(link, events[name] / rows.counts.weight) for name, link in equations.links.items()}
        units = {name: SURVIVAL_LINKS[link].scale for name, link in equations.links.items()}
        choices = Choices(given["priors"], layout.spell)
        covariances = list(make_covariances(terms, layout, choices, units["event"]))
        blocks = layout_blocks(layout, choices, units, levels)
        blocks += [*([dependence.block(choices)] if dependence else []), *covariances]
        choices.check_all_used()
        # A baseline has no zero at which an intercept could be reported.
        intercepts = [variable_name(name, "intercept") for name in baselines]
        blocks = [block for block in blocks if not (isinstance(block, Combination) and block.name in intercepts)]
        transforms = [transform for own in baselines.values() for transform in own.transforms]
        found = cls(
            source, rows, layout, loglik, blocks, equations, baselines, dependence, events, transforms=transforms
        )
        if terms:
            loglik = grouped(loglik, terms, rows.frame, units["event"])
            found = replace(found, loglik=loglik, terms=terms, integrator=LaplaceIntegrator())
        return found.with_design()

    @property
    def grouped_equation(self) -> str:
        return "event"

    @property
    def links(self) -> Mapping[str, SurvivalLink]:
        """Each equation's link."""
        return self.equations.links

    @cached_property
    def follow_up(self) -> FollowUp:
        """Each fitted row's entry and exit."""
        return self.equations.columns.read(self.rows.frame)

    @property
    def headline(self) -> list[str]:
        given = self.source.arguments
        equations = self.equations
        title = "Survival model" + (" with informative censoring" if equations.shared else "")
        lines = [title + (f", {equations.copula.label}" if equations.copula else "")]
        for name, link in self.links.items():
            text = " + ".join(
                [equations.formulas[name].text, *dict.fromkeys(x.text for x in equations.calls if name == "event")]
            )
            lines.append(f"  {name}: {text}  [{LINK_NAMES[link]}; {self.events[name]:,.0f} observed]")
        event = given["event"]
        strata = f", by strata of {equations.strata}, whose coefficients are not effects" if equations.strata else ""
        lines.append(f"  baseline: {given['baseline']} in {given['time_scale']} time{strata}")
        lines.append(
            f"  columns: {equations.columns.time} for the time" + (f", {event} for the event" if event else "")
        )
        if equations.columns.resolution:
            lines.append(f"  times: rounded up to steps of {equations.columns.resolution:g}")
        if equations.columns.upper:
            lines.append(f"  times: between {equations.columns.time} and {equations.columns.upper}")
        if equations.varying:
            basis = self.baselines["event"].basis
            when = "" if basis.linear else f", at time {basis.origin:.4g} in the table"
            lines.append(f"  time-varying: {', '.join(equations.varying)}  [{EFFECT_NAMES[self.links['event']]}{when}]")
        lines += [f"  shared: {', '.join(equations.shared)}"] * bool(equations.shared)
        return lines + [self.groups_line] * bool(self.terms)

    @property
    def observed(self) -> Observed:
        """The times and the events; or the two bounds, of which a blank upper one is NaN."""
        seen = self.follow_up
        columns = self.equations.columns
        names = {columns.time: "time", str(columns.event): "event"}
        values = np.c_[seen.times, seen.events]
        if columns.upper:
            names = {columns.time: "lower", columns.upper: "upper"}
            values = np.c_[seen.starts, np.where(seen.events, seen.times, np.nan)]
        return Observed("outcomes", values, {"row": self.rows.positions, "response": list(names.values())}, names)

    def modelled(self) -> pd.DataFrame:
        seen = self.follow_up
        table = pd.DataFrame({"time": seen.times, "entry": seen.entries} | {y: seen.ended(y) for y in self.links})
        starts = np.min([seen.bounds(name)[0] for name in self.links], axis=0)
        return table.assign(interval=starts) if (starts < seen.times).any() else table

    def columns_read(self, equations: Sequence[str], groups: Groups = "averaged") -> list[str]:
        """List the columns that some equations' curves need."""
        for name in equations:
            check_choice("equation", name, self.links)
        fixed = [column for name in equations for column in self.equations.formulas[name].columns]
        return fixed + (self.group_columns(groups) if "event" in equations else [])

    def curves(self, equation: str, frame: pd.DataFrame, groups: Groups = "averaged") -> Curves:
        """Prepare to compute one equation's curves on a table."""
        check_choice("equation", equation, self.links)
        columns = self.layout.columns_where_known(equation, frame)
        columns, unknown = self.with_effects(columns, frame, groups if equation == "event" else "zero")
        baselines = self.baselines[equation]
        multipliers = baselines.multipliers(frame, ~np.isnan(columns.offset))
        return Curves(self.links[equation], baselines, multipliers, columns, unknown)

    @cached_property
    def _fitted_curves(self) -> list[Curves]:
        return [self.curves(name, self.rows.frame, "conditional") for name in self.links]

    @cached_property
    def _study_ends(self) -> Ends:
        """The censoring that has no equation: the administrative, or without a censoring equation all of it."""
        seen = self.follow_up
        known = seen.administrative if "censoring" in self.links else 1 - seen.events
        # A spline says nothing past the data, where its extension can put times beyond any float.
        bounded = known.any() or not ("censoring" in self.links or self.baselines["event"].basis.linear)
        latest = seen.times.max() if bounded else np.inf
        return Ends.of(seen, known, self.layout.columns("event", self.rows.frame), self.rows.weights, latest)

    def draw_times(
        self, curves: Sequence[Curves], vector: Floats, entries: Floats, rng: np.random.Generator
    ) -> list[Floats]:
        """Draw each equation's time, given that all are after the rows' entries."""
        if self.dependence:
            return self.dependence.draw(curves, vector, entries, rng)
        return [each.draw(vector, entries, rng) for each in curves]

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw times after the rows' entries, censored and rounded as the study's were. Visits are not repeated."""
        times = np.array(self.draw_times(self._fitted_curves, coefficients, self.follow_up.entries, rng))
        ends = self._study_ends.draw(rng)
        before_the_end = times[0] <= ends
        if step := self.equations.columns.resolution:
            times = step * np.ceil(times / step)
        time = np.minimum(times.min(axis=0), ends)
        events = before_the_end & (times[0] == times.min(axis=0))
        return np.column_stack([time, np.where(events, time, np.nan) if self.equations.columns.upper else events])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        return natural_coefficients(self.layout, self.baselines, self.rows.frame, self.equations.columns.time)

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = self.loglik.design.predictors
        at_exit = predictors[:: len(predictors) // len(self.links)]
        for (name, own), columns in zip(self.baselines.items(), at_exit, strict=False):
            level = _level(self.links[name], self.events[name] / self.rows.counts.weight)
            start[self.layout.owners.index((name, INTERCEPT))] = level - columns.offset.mean()
            reach = own.basis.values(self.follow_up.times.max(keepdims=True)).sum()
            start[own.positions[: own.count, 0]] = -np.log(max(1, reach / 3))
        return start

    @property
    def loglik_of(self) -> Builder:
        return partial(loglik_of, self.equations, self.layout, self.baselines, self.dependence)

    def linear_objective(self) -> Objective:
        return summed(self.loglik, self.rows, self.loglik_of, self.sparsity)

    def problem(self) -> Problem:
        return self.dependence.bounding(super().problem()) if self.dependence else super().problem()

    def with_options(self, options: Arguments) -> Self:
        method = options.get("method", "laplace")
        check_choice("method", method, ("laplace", "quadrature"))
        if self.terms:
            others = {"reml": False, "cross_entropy": None, "random_seed": 0}
            return replace(self, integrator=read_integrator({"method": method, "nodes": options.get("nodes")} | others))
        if method != "laplace" or options.get("nodes") is not None:
            raise InputError("method and nodes say how to integrate a frailty. Add (1 | g), or leave them out.")
        return self

    def smoothing_rule(self, smoothing: SmoothingOption) -> Smoothing:
        """Prefer REML if effects vary with time: AIC often lets the few rows at a covariate's extremes bend them."""
        rule = super().smoothing_rule(smoothing)
        return replace(rule, criterion="reml") if self.equations.varying and not isinstance(smoothing, str) else rule

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        if self.dependence and self.dependence.held is None and not self.terms:
            estimate = fit_highest(self.problem(), self.start(), rule, self.dependence.profile)
        else:
            estimate = super().maximize(rule)[1]
        for name in self.links if self.source.arguments["time_scale"] == "linear" else ():
            curves = self.curves(name, self.rows.frame)
            Extrapolation(name, curves, estimate.coefficients, self.follow_up).check_time_zero(self.rows.weights)
        return self.holding_covariances(estimate), estimate

    def posterior_mode(self) -> Estimate:
        return GroupedSpecification.posterior_mode(replace(self, blocks=with_interior_mode(self.blocks)))

    def explain(self, estimate: Estimate) -> list[str]:
        baselines = self.baselines["event"]
        if estimate.faults[baselines.positions].any() and baselines.has_flat_extreme(estimate.coefficients):
            return [
                f"The effect of {listing(self.equations.varying)} changes so much that survival would rise with time at"
                " an extreme value. The fit stops at that boundary, where its standard errors do not hold. Use"
                " sample(), or group or transform that covariate."
            ]
        if not self.dependence or not estimate.faults[at := self.dependence.positions].any():
            return super().explain(estimate)
        (end,) = self.dependence.copula.boundary(estimate.coefficients[at, None])
        if end is None:
            return super().explain(estimate)
        faults = np.where(estimate.faults == Fault.UNFINISHED, Fault.NONE, estimate.faults)
        faults[at] = Fault.NONE
        told = f"The standard errors do not hold, because the times' dependence runs to {end}."
        return [f"{told} Its sensitivity() still holds.", *super().explain(replace(estimate, faults=faults))]

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        found = [
            own.moment_matching(estimate.coefficients, estimate.interval_covariance) for own in self.baselines.values()
        ]
        if self.dependence and self.dependence.copula.elliptical:
            found.append(Reparametrization(self.dependence.positions, cholesky.to_partial, cholesky.from_partial))
        return [*found, *super().normalizing_transforms(estimate)]


def _frailty_terms(source: Source, equations: Equations, rows: FittedRows) -> Sequence[GroupTerm]:
    if not equations.calls:
        return ()
    rows.require_in_memory("a frailty")
    terms = source.learn("group terms", lambda: [GroupTerm.learn(x, rows.frame, rows.weights) for x in equations.calls])
    lone = [term.group for term in terms if len(term.levels) == len(rows)]
    given = source.arguments
    if lone and given["weights"] is None and (given["baseline"] != "linear" or given["link"] == "probit"):
        raise InputError(
            f"{listing(lone)} has one row a level, and such a frailty cannot be told from the shape of the baseline and"
            " the link. Remove it, or use baseline='linear' with link='ph' or 'po'."
        )
    seen = equations.columns.read(rows.frame)
    seen.warn_of_continued_rows(max(terms, key=lambda term: len(term.levels)).codes(rows.frame))
    return terms


def _level(link: SurvivalLink, share: float) -> float:
    """Give the predictor at which a typical row has the observed share of events."""
    return float(predictor_at(link, np.asarray(share)))
