"""The survival model, with an optional equation for the censoring."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.density import Density
from bayesjoint.bayes.straightening import PositiveWeights, straighten
from bayesjoint.errors import InputError, check_choice, located
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.objective import reparametrized
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.survival import SURVIVAL_LINKS, predictor_at
from bayesjoint.models.base import Model, SmoothingOption
from bayesjoint.models.comparison import compare
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import Combination, ParameterBlock, Shrunk, variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import LINK_SCALES, layout_groups
from bayesjoint.reports.fitted import Chart, Observed
from bayesjoint.reports.survival.results import SurvivalFit, SurvivalPosterior
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.design import survival_chunk
from bayesjoint.specifications.survival.ends import Ends
from bayesjoint.specifications.survival.extrapolation import Extrapolation
from bayesjoint.specifications.survival.formulas import check_shared_alike, read_formulas, read_shared
from bayesjoint.specifications.survival.times import TimeColumns
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.parametric import INTERCEPT


class Survival(Model[SurvivalFit, SurvivalPosterior]):
    """Right-censored times with g(S(t | x)) = baseline(t) + additive terms.

    The censoring time can have an equation of the same form. It is informative when the two share terms,
    whose effects are then estimated from events and censorings alike.

    Parameters
    ----------
    formula : str
        Such as ``"time ~ x + s(z)"``. The baseline is implicit. Its equation is named ``event``.
    data : DataFrame
        Or a Dask DataFrame, for ``fit()``. Rows with a missing covariate are dropped, with a warning. A missing
        time is an error.
    event : str
        The column that is 1, true or yes for an event, and 0, false or no for a censored row.
    link : {"ph", "po", "probit"}
        Proportional hazards, proportional odds, or probit. A positive coefficient means earlier events.
    baseline : {"spline", "linear"}
        A penalized increasing spline, of a given size with ``"spline(20)"``; or a straight line, which in
        log time gives the Weibull, log-logistic or log-normal model.
    time_scale : {"log", "linear"}
        The baseline's argument.
    censoring : str, optional
        A right-hand side such as ``"~ x + s(z)"`` for the equation named ``censoring``.
    censoring_link : {"ph", "po", "probit"}
        That equation's link.
    shared : sequence of str
        Terms of both equations, as written, that have one set of coefficients.
    administrative : str, optional
        A 0/1 column that flags rows censored by the end of the study. They are censored in both equations.
    entry : str, optional
        A column of the times at which rows came under observation, 0 for those followed from the start.
    weights : str, optional
        A column of frequency weights.
    neighbors, priors : dict, optional
        As for `JointBinary`.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> children = bj.datasets.load("pneumonia")
    >>> fit = bj.Survival("chldage ~ nsibs + s(wmonth)", children, event="hospital").fit()
    >>> fit.predict({"nsibs": [0], "wmonth": [0]}, times=[12]).round(2).iloc[0].tolist()
    [0.98]
    """

    _fit_type, _posterior_type, independent_rows = SurvivalFit, SurvivalPosterior, True
    _target_accept = 0.98  # On the pneumonia data 0.9 diverges once in 200, and 0.95 mixes the baseline slowly.
    _unbounded_cause = "a group of rows has no events, or has all of its events before the others"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        event: str,
        link: str = "ph",
        baseline: str = "spline",
        time_scale: str = "log",
        censoring: str | None = None,
        censoring_link: str = "ph",
        shared: Sequence[str] = (),
        administrative: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        neighbors: Mapping[str, Any] | None = None,
        priors: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            data,
            formula=formula,
            event=event,
            link=link,
            baseline=baseline,
            time_scale=time_scale,
            censoring=censoring,
            censoring_link=censoring_link,
            shared=shared,
            administrative=administrative,
            entry=entry,
            weights=weights,
            neighbors=neighbors,
            priors=priors,
        )
        for name in (link, censoring_link):
            check_choice("link", name, SURVIVAL_LINKS)
        check_choice("time_scale", time_scale, ("log", "linear"))
        time, formulas = read_formulas(formula, censoring, event, self.known_columns)
        self.links = dict(zip(formulas, (link, censoring_link), strict=False))
        self.shared = read_shared(shared, formulas, self.known_columns)
        self.time_columns = TimeColumns(time, event, entry, administrative)
        covariates = [name for right_side in formulas.values() for name in right_side.columns]
        flags = [name for name in (event, administrative) if name is not None]
        self.rows = self.read_rows(partial(self.time_columns.rows_of, covariates, weights), flags)
        self.follow_up = self.time_columns.read(self.rows.frame)
        ends, counts = self.rows.tally([time, *flags]) or (self.rows.frame, self.rows.weights)
        everyone = replace(self.time_columns, entry=None).read(ends)
        self.baselines, self._observed_ends = {}, {name: counts @ everyone.ended(name) for name in formulas}
        for name in formulas:
            with located(f"Equation {name!r}"):
                everyone.check_has_events(name)
                ended = everyone.ended(name)
                learn = partial(Baseline.learn, baseline, time_scale == "log", everyone.times, ended, counts)
                self.baselines[name] = self.freeze(f"{name} baseline", learn)
        everyone.warn_of_tied_events(counts)
        if censoring is not None and administrative is None:
            everyone.warn_of_ties_at_the_end(counts)
        self.layout, design = self.assemble(formulas, shared=self.shared, extras=self.baselines)
        check_shared_alike(self.layout, self.shared)
        self.chunk_of = partial(survival_chunk, self.layout, self.time_columns, self.links)
        self.chunk = survival_chunk(self.layout, self.time_columns, self.links, self.rows, design)
        choices = Choices(priors, self.layout.spell)
        units = {name: LINK_SCALES[SURVIVAL_LINKS[link]] for name, link in self.links.items()}
        groups = layout_groups(self.layout, choices, units, {name: self._level(name) for name in formulas})
        # A baseline has no zero at which an intercept could be reported.
        intercepts = [variable_name(name, "intercept") for name in formulas]
        self.groups = [group for group in groups if not (isinstance(group, Combination) and group.name in intercepts)]
        choices.check_all_used()

    def baseline_positions(self, equation: str) -> Integers:
        """Give the positions of a baseline's coefficients."""
        return next(placed.positions for placed in self.layout.smooths if placed.term is self.baselines[equation])

    def _with_slopes(self, coefficients: Floats) -> Floats:
        inner = coefficients.copy()
        for name, baseline in self.baselines.items():
            at = self.baseline_positions(name)
            inner[..., at] = baseline.slopes(coefficients[..., at])
        return inner

    def _level(self, equation: str) -> float:
        """Give the predictor at which a typical row has the observed share of events."""
        share = self._observed_ends[equation] / self.rows.counts.weight
        return float(predictor_at(self.links[equation], np.asarray(share)))

    @property
    def headline(self) -> list[str]:
        names = {"ph": "proportional hazards", "po": "proportional odds", "probit": "probit"}
        title = "Survival model" + (" with informative censoring" if self.shared else "")
        lines = [
            f"  {name}: {self.layout.predictors[name].formula.text}"
            f"  [{names[link]}; {self._observed_ends[name]:,.0f} observed]"
            for name, link in self.links.items()
        ]
        baseline = f"  baseline: {self.arguments['baseline']} in {self.arguments['time_scale']} time"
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
        return Curves(self.links[equation], self.baselines[equation], self.baseline_positions(equation), columns)

    @cached_property
    def _fitted_curves(self) -> list[Curves]:
        return [self.curves(name, self.rows.frame) for name in self.links]

    @cached_property
    def _ends(self) -> Ends:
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
        time = np.min([event, self._ends.draw(rng), *censoring], axis=0)
        return np.column_stack([time, event == time])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """Report a linear baseline as an intercept and a slope on the user's time scale."""
        labels, matrix = self.layout.natural()
        time = self.time_columns.time
        lines = {name: baseline for name, baseline in self.baselines.items() if baseline.linear}
        everything = labels + [(name, f"log({time})" if line.log_time else time) for name, line in lines.items()]
        order = sorted(range(len(everything)), key=lambda row: everything[row][0] != "event")

        def function(coefficients: Any) -> Any:
            values = list(matrix @ coefficients)
            for name, line in lines.items():
                values.append(np.exp(coefficients[self.baseline_positions(name)[0]]) / line.scale)
                values[labels.index((name, INTERCEPT))] -= values[-1] * line.centre
            return np.array(values)[order]

        return [everything[row] for row in order], function

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = self.chunk.design.predictors
        for (name, baseline), columns in zip(
            self.baselines.items(), predictors[:: len(predictors) // len(self.links)], strict=True
        ):
            start[self.layout.owners.index((name, INTERCEPT))] = self._level(name) - columns.offset.mean()
            reach = baseline.values(self.follow_up.times.max(keepdims=True)).sum()
            start[self.baseline_positions(name)[0]] = -np.log(max(1, reach / 3))
        return start

    def problem(self, groups: Sequence[ParameterBlock]) -> Problem:
        problem = super().problem(groups)
        for name, baseline in self.baselines.items():
            loglik = reparametrized(problem.loglik, self.baseline_positions(name), baseline.slopes_with_derivatives)
            problem = replace(problem, loglik=loglik)
        return problem

    def solve(
        self, groups: Sequence[ParameterBlock], smoothing: Smoothing
    ) -> tuple[Estimate, Sequence[ParameterBlock]]:
        estimate, groups = super().solve(groups, smoothing)
        if self.arguments["time_scale"] == "linear":
            for name, curves in zip(self.links, self._fitted_curves, strict=True):
                Extrapolation(name, curves, estimate.coefficients, self.follow_up).check_time_zero(self.rows.weights)
        return estimate, groups

    def charts(self, estimate: Estimate) -> Sequence[Chart]:
        charts = []
        for name, baseline in self.baselines.items():
            at = self.baseline_positions(name)
            matched = baseline.moment_matching(estimate.coefficients[at], estimate.covariance[np.ix_(at, at)])
            charts.append(Chart(at, lambda values: values, matched))
        return charts

    def pointwise(self, draws: Floats) -> Floats:
        return self.chunk.pointwise(self._with_slopes(draws))

    def density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        rotations = [(self.baseline_positions(name), baseline.rotation) for name, baseline in self.baselines.items()]

        def score(state: Floats) -> tuple[float, Floats]:
            inner = self._with_slopes(state)
            value, gradient = self.chunk.score(inner)
            for at, rotation in rotations:
                gradient[at] = gradient[at] * inner[at] @ rotation
            return value, gradient

        return replace(super().density(groups, guide), score=score)

    def nutpie_density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        splines = [
            PositiveWeights(self.baseline_positions(name), baseline.rotation, group)
            for (name, baseline), group in product(self.baselines.items(), groups)
            if isinstance(group, Shrunk) and group.positions[0] in self.baseline_positions(name)
        ]
        straightened, changes = straighten(splines, guide)
        return self.density(groups, straightened).with_changes(changes)

    def symbolic_pointwise(self, coefficients: Any) -> Any:
        for name, baseline in self.baselines.items():
            part = coefficients[self.baseline_positions(name)]
            coefficients = part.set((part @ baseline.rotation.T).exp())
        return super().symbolic_pointwise(coefficients)

    def rank(
        self,
        links: Sequence[str] = tuple(SURVIVAL_LINKS),
        shared: Sequence[Sequence[str]] | None = None,
        *,
        censoring_links: Sequence[str] | None = None,
        smoothing: SmoothingOption = None,
        folds: int | None = 5,
        random_seed: int = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Fit this model with each combination of links and shared terms, and compare the fits.

        Parameters
        ----------
        links : sequence of str
            The links to try for the event.
        shared : sequence of sequences of str, optional
            The sets of shared terms to try, such as ``[[], ["x"], ["x", "s(z)"]]``. By default none, and the
            model's own.
        censoring_links : sequence of str, optional
            The links to try for the censoring. By default the model's own.
        smoothing : {"aic", "reml"} or dict, optional
            As for ``fit()``.
        folds, random_seed, executor
            As for `compare`.

        Returns
        -------
        DataFrame
            The table of `compare`, indexed by (link, censoring_link, shared), the lowest AIC first.
        """
        if isinstance(links, str) or isinstance(censoring_links, str) or any(isinstance(x, str) for x in shared or ()):
            raise InputError("give lists of links, and shared as a list of lists such as [[], ['x']].")
        sets = dict.fromkeys(map(tuple, [(), self.shared] if shared is None else shared))
        fits = {}
        for link, other, terms in product(links, censoring_links or [self.arguments["censoring_link"]], sets):
            model = self.rebuilt(link=link, censoring_link=other, shared=terms)
            fits[link, other, " + ".join(terms) or "none"] = model.fit(smoothing)
        table = compare(fits, folds=folds, random_seed=random_seed, executor=executor)
        return table.rename_axis(["link", "censoring_link", "shared"])
