"""The description of a survival model."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import InputError, check_choice, listing, located
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.objective import Builder, LogLikelihood, Objective, summed
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.survival import SURVIVAL_LINKS, SurvivalLink, predictor_at, survival_rows
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import Combination, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.transforms.base import Reparametrization, Transform
from bayesjoint.parameters.transforms.log_linear import LogLinear
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.source import Source
from bayesjoint.specifications.survival.curves import Curves, Extrapolation
from bayesjoint.specifications.survival.times import Ends, FollowUp, TimeColumns
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.blocks import Indexed, cheapest
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import RightSide, Scope, parse_right_side, split_formula
from bayesjoint.terms.layout import Layout, design_on
from bayesjoint.terms.parametric import INTERCEPT

type _Links = Mapping[str, SurvivalLink]


@dataclass(frozen=True, eq=False)
class SurvivalSpecification(Specification):
    """Censored times, with an equation for the event and perhaps one for the censoring."""

    loglik: LogLikelihood
    time_columns: TimeColumns
    shared: Sequence[str]
    links: _Links
    baselines: Mapping[str, Baseline]
    #: For each equation, the weight of the rows that end in its event.
    events: Mapping[str, float]

    independent_rows = True
    # Outlying rows without events say nothing of a smooth at the mode, and yet bound it steeply at a larger sd.
    least_information = 0.6
    unbounded_cause = "a group of rows has no events, or has all of its events before the others"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        for name in ("link", "censoring_link"):
            check_choice("link", given[name], SURVIVAL_LINKS)
        check_choice("time_scale", given["time_scale"], ("log", "linear"))
        time, formulas = _read_formulas(given["formula"], given["censoring"], given["event"], source.known_columns)
        links = dict(zip(formulas, (given["link"], given["censoring_link"]), strict=False))
        shared = _read_shared(given["shared"], formulas, source.known_columns)
        columns = TimeColumns(time, given["event"], given["entry"], given["administrative"])
        covariates = [name for right_side in formulas.values() for name in right_side.columns]
        flags = [name for name in (columns.event, columns.administrative) if name is not None]
        source, rows = source.read_rows(partial(columns.rows_of, covariates, given["weights"]), flags)
        sampling = source.sampling_design(source.design_columns, rows, rows.counts.weight)

        exits, counts = rows.tally([time, *flags]) or (rows.frame, rows.weights)
        everyone = replace(columns, entry=None).read(exits)
        baselines = {name: _baseline(source, name, everyone, counts) for name in formulas}
        everyone.warn_of_tied_events(counts)
        if "censoring" in formulas and columns.administrative is None:
            everyone.warn_of_ties_at_the_end(counts)
        layout, design = source.assemble(formulas, rows, shared=shared, extras=baselines)
        _check_shared_alike(layout, shared)
        check_terms(layout, rows, sampling)
        loglik = _loglik(layout, columns, links, rows, design)

        events = {name: float(counts @ everyone.ended(name)) for name in formulas}
        levels = {name: _level(link, events[name] / rows.counts.weight) for name, link in links.items()}
        units = {name: SURVIVAL_LINKS[link].scale for name, link in links.items()}
        choices = Choices(given["priors"], layout.spell)
        blocks = layout_blocks(layout, choices, units, levels)
        choices.check_all_used()
        # A baseline has no zero at which an intercept could be reported.
        intercepts = [variable_name(name, "intercept") for name in formulas]
        blocks = [block for block in blocks if not (isinstance(block, Combination) and block.name in intercepts)]
        slopes = [LogLinear(at, baseline.rotation) for baseline, at in _placed_baselines(layout)]
        parts = (source, rows, layout, loglik, blocks, columns, shared, links, baselines, events)
        return cls(*parts, transforms=slopes, sampling=sampling)

    @cached_property
    def follow_up(self) -> FollowUp:
        """Each fitted row's entry and exit."""
        return self.time_columns.read(self.rows.frame)

    @property
    def slopes(self) -> dict[str, Transform]:
        """Each equation's map from its baseline's coefficients to the slopes."""
        return dict(zip(self.links, self.transforms, strict=True))

    @property
    def headline(self) -> list[str]:
        given = self.source.arguments
        names = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
        title = "Survival model" + (" with informative censoring" if self.shared else "")
        lines = [
            f"  {name}: {self.layout.predictors[name].formula.text}  [{names[link]}; {self.events[name]:,.0f} observed]"
            for name, link in self.links.items()
        ]
        baseline = f"  baseline: {given['baseline']} in {given['time_scale']} time"
        return [title, *lines, baseline] + [f"  shared: {', '.join(self.shared)}"] * bool(self.shared)

    @property
    def observed(self) -> Observed:
        values = np.c_[self.follow_up.times, self.follow_up.events]
        columns = {self.time_columns.time: "time", self.time_columns.event: "event"}
        return Observed("outcomes", values, {"row": self.rows.positions, "response": ["time", "event"]}, columns)

    def modelled(self) -> pd.DataFrame:
        ended = {name: self.follow_up.ended(name) for name in self.links}
        return pd.DataFrame({"time": self.follow_up.times, "entry": self.follow_up.entries, **ended})

    def curves(self, equation: str, frame: pd.DataFrame) -> Curves:
        """Prepare to compute one equation's curves on a table."""
        check_choice("equation", equation, self.links)
        columns = self.layout.columns_where_known(equation, frame)
        return Curves(self.links[equation], self.baselines[equation], self.slopes[equation], columns)

    @cached_property
    def _fitted_curves(self) -> list[Curves]:
        return [self.curves(name, self.rows.frame) for name in self.links]

    @cached_property
    def _study_ends(self) -> Ends:
        """The censoring that has no equation: the administrative, or without a censoring equation all of it."""
        seen = self.follow_up
        known = seen.administrative if "censoring" in self.links else 1 - seen.events
        # A spline says nothing past the data, where its extension can put times beyond any float.
        bounded = known.any() or not ("censoring" in self.links or self.baselines["event"].linear)
        latest = seen.times.max() if bounded else np.inf
        return Ends.of(seen, known, self._fitted_curves[0].columns, self.rows.weights, latest)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw times after the rows' entries, censored as the study was."""
        event, *censoring = (curves.draw(coefficients, self.follow_up.entries, rng) for curves in self._fitted_curves)
        time = np.min([event, self._study_ends.draw(rng), *censoring], axis=0)
        return np.column_stack([time, event == time])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """Report a linear baseline as an intercept and a slope on the user's time scale."""
        labels, matrix = self.layout.natural()
        time = self.time_columns.time
        lines = {name: baseline for name, baseline in self.baselines.items() if baseline.linear}
        everything = labels + [(name, f"log({time})" if line.log_time else time) for name, line in lines.items()]
        order = sorted(range(len(everything)), key=lambda row: everything[row][0] != "event")

        def function(coefficients: Numbers) -> Numbers:
            values = list(matrix @ coefficients)
            for name, line in lines.items():
                slope = self.slopes[name]
                values.append(slope.backward(coefficients[slope.positions])[0] / line.scale)
                values[labels.index((name, INTERCEPT))] -= values[-1] * line.centre
            return np.array(values)[order]

        return [everything[row] for row in order], function

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = self.loglik.design.predictors
        at_exit = predictors[:: len(predictors) // len(self.links)]
        for (name, baseline), columns in zip(self.baselines.items(), at_exit, strict=True):
            level = _level(self.links[name], self.events[name] / self.rows.counts.weight)
            start[self.layout.owners.index((name, INTERCEPT))] = level - columns.offset.mean()
            reach = baseline.values(self.follow_up.times.max(keepdims=True)).sum()
            start[self.slopes[name].positions[0]] = -np.log(max(1, reach / 3))
        return start

    @property
    def loglik_of(self) -> Builder:
        return partial(_loglik, self.layout, self.time_columns, self.links)

    def linear_objective(self) -> Objective:
        return summed(self.loglik, self.rows, self.loglik_of)

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        estimate = super().maximize(rule)[1]
        if self.source.arguments["time_scale"] == "linear":
            for name, curves in zip(self.links, self._fitted_curves, strict=True):
                Extrapolation(name, curves, estimate.coefficients, self.follow_up).check_time_zero(self.rows.weights)
        return self, estimate

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        transforms = []
        for baseline, at in _placed_baselines(self.layout):
            matched = baseline.moment_matching(estimate.coefficients[at], estimate.interval_covariance[np.ix_(at, at)])
            transforms.append(Reparametrization(at, lambda values: values, matched))
        return transforms


def _read_formulas(formula: str, censoring: str | None, event: str, known: Scope) -> tuple[str, dict[str, RightSide]]:
    """Give the time column, and each equation's right-hand side."""
    time, right_side = split_formula(formula, known)
    formulas = {}
    for name, text in {"event": right_side, "censoring": censoring}.items():
        if text is None:
            continue
        with located(f"Equation {name!r}"):
            formulas[name] = parsed = parse_right_side(text, known)
            if "1" not in parsed.labels:
                raise InputError("the intercept is the baseline's level, and cannot be removed.")
            if outcomes := [column for column in parsed.columns if column in (time, str(event))]:
                raise InputError(f"{listing(outcomes)} is the outcome, and cannot be a covariate too. Remove it.")
    return time, formulas


def _read_shared(shared: Iterable[str] | None, formulas: Mapping[str, RightSide], known: Scope) -> list[str]:
    """Give the labels of the shared terms, each of which must be in both equations."""
    labels = []
    for text in [shared] if isinstance(shared, str) else shared or ():
        with located(f"Shared term {text!r}"):
            if len(formulas) < 2:
                raise InputError("sharing needs a second equation. Pass censoring='~ ...'.")
            found = [label for label in parse_right_side(text, known).labels if label != "1"]
            if not found:
                raise InputError("only linear, factor and smooth terms can be shared.")
            for name, formula in formulas.items():
                if missing := [label for label in found if label not in formula.labels]:
                    terms = listing(label for label in formula.labels if label != "1") or "none"
                    problem = f"{listing(missing)} is not in equation {name!r}, whose terms are {terms}."
                    raise InputError(f"{problem} Add it.")
            labels += found
    return list(dict.fromkeys(labels))


def _check_shared_alike(layout: Layout, shared: Collection[str]) -> None:
    """Raise unless each shared term has the same columns in both equations."""
    for label in shared:
        first, second = (
            [name for name, term in zip(p.parametric.names, p.parametric.terms, strict=True) if term == label]
            + [smooth for smooth in p.smooths if smooth.call == label]
            for p in layout.predictors.values()
        )
        if first != second:
            raise InputError(
                f"Shared term {label!r} has different columns in the two equations. Give it the same options, and"
                " the same terms of the same covariates beside it, in both."
            )


def _placed_baselines(layout: Layout) -> list[tuple[Baseline, Integers]]:
    return [(placed.term, placed.positions) for placed in layout.smooths if isinstance(placed.term, Baseline)]


def _loglik(
    layout: Layout, columns: TimeColumns, links: _Links, rows: FittedRows, design: Design | None = None
) -> LogLikelihood:
    """Give the likelihood of some rows. Its design is linear in the baselines' slopes, not in their coefficients."""
    seen = columns.read(rows.frame)
    predictors = []
    late = seen.entries > 0
    design = design or design_on(layout, rows.frame)
    for (baseline, at), terms in zip(_placed_baselines(layout), design.predictors, strict=True):
        predictors += [terms + _columns(baseline.values, seen.times, at), _columns(baseline.rates, seen.times, at)]
        if late.any():
            predictors.append(terms + _columns(baseline.values, np.where(late, seen.entries, seen.times), at))
    likelihood = Likelihood(survival_rows, np.array([SURVIVAL_LINKS[link].code for link in links.values()], float))
    response = np.array([*map(seen.ended, links), late], dtype=float)
    return LogLikelihood(likelihood, Design(predictors), response, rows.weights)


def _columns(function: Callable[[Floats], Floats], times: Floats, positions: Integers) -> Columns:
    points, index = np.unique(times, return_inverse=True)
    return Columns(((cheapest(Indexed(function(points), len(points), index)), positions),), np.zeros(len(times)))


def _baseline(source: Source, equation: str, everyone: FollowUp, counts: Floats) -> Baseline:
    given = source.arguments
    with located(f"Equation {equation!r}"):
        ended = everyone.ended(equation)
        if not ended.any():
            cure = "Check that 1 marks an event." if equation == "event" else "Leave censoring out."
            what = "events" if equation == "event" else "censored rows other than administrative ones"
            raise InputError(f"there are no {what} in the data. {cure}")
        learn = partial(Baseline.learn, given["baseline"], given["time_scale"] == "log", everyone.times, ended, counts)
        return source.learn(f"{equation} baseline", learn)


def _level(link: SurvivalLink, share: float) -> float:
    """Give the predictor at which a typical row has the observed share of events."""
    return float(predictor_at(link, np.asarray(share)))
