"""The description of a multilevel model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import is_numeric, select
from bayesjoint.data.rows import FittedRows, usable_rows
from bayesjoint.errors import InputError, located
from bayesjoint.estimation.compression import compressed
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.catalogue import read_integrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.laplace import GroupedRows
from bayesjoint.estimation.objective import LogLikelihood, Objective, total
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.families.base import Family
from bayesjoint.families.observations import Observations
from bayesjoint.likelihoods.margin import Margin
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Observed
from bayesjoint.specifications.groups.covariances import make_covariances, separated_variances
from bayesjoint.specifications.groups.specification import GroupedSpecification, grouped
from bayesjoint.specifications.margins import NullModel, width_blocks, width_transforms, with_cut_points
from bayesjoint.specifications.multilevel.distributions import Distributions
from bayesjoint.specifications.multilevel.equations import Equations
from bayesjoint.specifications.multilevel.limits import Limit, find_limits
from bayesjoint.specifications.multilevel.scatter import check_replication, has_no_scatter, residual_spread
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.terms.design import Design
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

#: The logit of the chance of an extra zero at which a search starts.
_FIRST_ZEROS = -1.5
#: How far the logarithm of a dispersion may move from that of the response without covariates.
_FURTHEST_DISPERSION = 25.0
#: An effect whose conditional variance is so many times its prior one is no longer near normal.
_SPIKE = 4.0


@dataclass(frozen=True, eq=False)
class MultilevelSpecification(GroupedSpecification):
    """A response of some family, with normal group effects that have one of the ``terms`` for each bracket."""

    loglik: GroupedRows
    equations: Equations
    null: NullModel
    integrator: LaplaceIntegrator = field(default_factory=LaplaceIntegrator, kw_only=True)

    unbounded_cause = "some of their rows have only zeros or only successes"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        equations = Equations.read(given, source.known_columns)
        response = equations.margin.name
        names = [response, *equations.covariates, *(given[x] for x in ("trials", "weights") if given[x] is not None)]
        source, rows = source.read_rows(lambda table: usable_rows(select(table, names), given["weights"]))
        with located(f"Equation {response!r}"):
            equations = equations.learned(rows.frame[response])
            family = equations.margin.family
            seen = family.observations(rows.frame[response], rows.frame.get(given["trials"]))
        null = NullModel.of_observations(equations.margin, seen, rows.weights)
        layout, design = source.assemble(equations.formulas, rows, units={response: null.unit})
        terms = source.learn(
            "group terms", lambda: [GroupTerm.learn(c, rows.frame, rows.weights) for c in equations.calls]
        )
        if given["weights"] is None:
            check_replication(terms, family, len(rows))

        choices = Choices(given["priors"], layout.spell)
        widths = list(width_blocks({response: equations.margin}, layout, choices))
        loglik = _likelihood(equations, layout, design, seen, rows, terms)
        spread = residual_spread(loglik, family, layout) if family.normal else 1.0
        covariances = list(make_covariances(terms, layout, choices, family.prior_scale * null.unit, spread))
        scales = dict.fromkeys(equations.formulas, 1.0) | {response: family.prior_scale}
        level = null.level(design.predictors[0].offset, rows.weights) + layout.predictors[response].mean_offset
        levels = null.prior_levels() | {response: family.prior_location(level)}
        blocks = [*layout_blocks(layout, choices, scales, levels), *widths, *covariances]
        choices.check_all_used()
        parts = source, rows, layout, loglik, blocks, equations, null
        return cls(*parts, terms=terms, transforms=width_transforms(widths)).with_design()

    @property
    def response(self) -> str:
        return self.equations.margin.name

    @property
    def grouped_equation(self) -> str:
        return self.response

    @property
    def has_own_variance(self) -> bool:
        return not self.family.discrete

    @property
    def family(self) -> Family:
        return self.equations.margin.family

    @property
    def headline(self) -> list[str]:
        given = self.source.arguments
        kind = ("zero-inflated " if self.equations.zeros else "") + given["family"].replace("_", " ")
        title = f"Multilevel {kind} model, {self.family.link.name} link"
        shown = [name for name in self.equations.formulas if name in (*self.equations.varying, self.equations.zeros)]
        further = [f"  {name}: {self.equations.formulas[name].text}" for name in shown]
        return [title, f"  {given['formula'].strip()}", *further, self.groups_line]

    @property
    def observations(self) -> Observations:
        return Observations(*self.loglik.response)

    @property
    def observed(self) -> Observed:
        values = self.observations.y.astype(np.int64 if self.family.discrete else float)
        return Observed("outcomes", values, {"row": self.rows.positions}, {self.response: "outcomes"})

    def modelled(self) -> pd.DataFrame:
        values = self.rows.frame[self.response]
        y = values.to_numpy(float) if is_numeric(values) else self.observations.y
        return pd.DataFrame({self.equations.margin.measured: y, **self.family.sample_space(self.observations)})

    @cached_property
    def distributions(self) -> Distributions:
        """Those of the fitted rows, given their groups' effects."""
        columns = {name: self.layout.columns(name, self.rows.frame) for name in self.equations.formulas}
        columns[self.response] = self.with_fitted_effects(columns[self.response])
        return Distributions(self.equations, self.layout, columns)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(self.distributions.at(coefficients[None]).simulate(self.observations.trials, rng)[0])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        return with_cut_points(self.layout, {self.response: self.equations.margin}, list(self.equations.formulas))

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = dict(zip(self.equations.formulas, self.loglik.design.predictors, strict=False))
        self.null.start(self.layout, self.observations.y, self.loglik.weights, predictors, start)
        start[[owner == (self.equations.zeros, INTERCEPT) for owner in self.layout.owners]] = _FIRST_ZEROS
        return start

    @cached_property
    def sparsity(self) -> None:
        return None

    def linear_objective(self) -> Objective:
        return total(self.loglik.parts())

    def problem(self) -> Problem:
        """Bound a continuous response's dispersion, since without any scatter its likelihood has no top."""
        problem = super().problem()
        level = [owner == (self.equations.margin.dispersion, INTERCEPT) for owner in self.layout.owners]
        reach = np.where(level, np.inf if self.family.discrete else _FURTHEST_DISPERSION, np.inf)
        return replace(problem, lower=self.start() - reach, upper=self.start() + reach)

    def with_options(self, options: Arguments) -> Self:
        return replace(self, integrator=read_integrator({**options, "reml": self._read_reml(options.get("reml"))}))

    def _read_reml(self, reml: object) -> bool:
        if not isinstance(reml, bool | np.bool_ | None):
            raise InputError(f"reml must be True or False, not {reml!r}.")
        if reml and not self.family.normal:
            raise InputError("reml applies to the 'gaussian' and 'lognormal' families only. Leave it out.")
        is_weighted = self.loglik.survey_weights is not None
        if reml and is_weighted:
            raise InputError("REML takes no survey weights: the fixed effects tie all groups together. Leave it out.")
        return self.family.normal and not is_weighted if reml is None else bool(reml)

    def smoothing_rule(self, smoothing: SmoothingOption) -> Smoothing:
        """Let one criterion choose the variances and, unless another is asked for, the smoothness."""
        rule = super().smoothing_rule(smoothing)
        return replace(rule, criterion="reml") if self.integrator.reml and not isinstance(smoothing, str) else rule

    @property
    def limits(self) -> list[Limit]:
        """The parameters that may run to a simpler model."""
        return list(find_limits(self.equations, self.null, self.layout, self.loglik.design, self.rows.counts.weight))

    def explain(self, estimate: Estimate) -> list[str]:
        faults = estimate.faults.copy()
        for limit in self.limits:
            faults[limit.held(estimate.coefficients)] = Fault.NONE
        if faults.any() and self._has_spike(estimate):
            cure = "fit(method='quadrature'), or sample()" if self.integral.single_factor else "sample()"
            return [
                "Laplace's approximation broke down: a small group's zeros can be extra ones or come from a low effect,"
                f" and it has a false peak where the two readings meet. These estimates are wrong. Use {cure}."
            ]
        if (name := self.equations.margin.dispersion) and not self.family.discrete:
            at = self.layout.positions[name]
            if faults[at].any() and has_no_scatter(self.integral, self.family, estimate.coefficients):
                return [
                    f"The terms and the group effects leave {self.response!r} no scatter in some rows or all, so its"
                    f" {self.family.dispersion} has no estimate. Give one row to a group whose rows repeat a value, or"
                    " simplify dispersion=."
                ]
        messages = []
        for limit in self.limits:
            at = self.layout.positions[limit.equation]
            if faults[at].any() and limit.reached(estimate.coefficients).any():
                faults[at] = Fault.NONE
                messages.append(
                    f"In some rows {limit.state}, and the rest do not determine {limit.equation!r}. Simplify it."
                )
        return messages + super().explain(replace(estimate, faults=faults))

    def _has_spike(self, estimate: Estimate) -> bool:
        """Tell whether some group's effects have almost no curvature, which Laplace's approximation rewards."""
        if not self.equations.zeros or estimate.nodes > 1:
            return False
        marginal = self.integral
        with np.errstate(all="ignore"):
            mode = marginal.mode(estimate.coefficients)
            return mode is None or bool(marginal.variances(mode, np.eye(marginal.matrix.shape[1])).max() > _SPIKE)

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        near_limits = (limit.normalizing(estimate.coefficients) for limit in self.limits)
        return [*super().normalizing_transforms(estimate), *(each for each in near_limits if len(each.positions))]

    def unbounded(self, estimate: Estimate) -> list[Covariance]:
        pulls = self.family.pulls(self.observations)
        if pulls is None:
            return super().unbounded(estimate)
        return separated_variances(pulls, self.family.link.scale, self.loglik, self.covariances, estimate)

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        chosen = replace(self, blocks=self.integrator.parametrized(self.blocks))
        estimate = chosen._exactly(rule) if self.family.normal else chosen._up_to_limits(rule)
        return chosen.holding_covariances(estimate), estimate

    def _exactly(self, rule: Smoothing) -> Estimate:
        """Fit a normal response, on its sufficient statistics if those are few."""
        start = self.start()
        problem = self.problem()
        rows = self.loglik
        constant = self.log_volume if self.integrator.reml else 0.0  # Fixed effects are integrated over as written.
        dispersion = self.equations.formulas[str(self.equations.margin.dispersion)]
        scalings = [covariance.standardization for covariance in self.covariances]
        if not dispersion.columns and (fewer := compressed(rows, self.family, start, scalings)):
            constant += rows.pointwise(start[None]).sum() - fewer.pointwise(start[None]).sum()
            problem = replace(problem, loglik=fewer)
            rows = fewer
        estimate = self.integrator.maximize(rows, self._parameters, problem, start, rule)
        return replace(estimate, loglik=estimate.loglik + constant)

    @property
    def log_volume(self) -> float:
        """The log determinant of the map to the mean's unpenalized coefficients, in the response's own unit."""
        predictor = self.layout.predictors[self.response]
        count = (~self.layout.penalties[:, self.layout.positions[self.response]].any(axis=0)).sum()
        return float(np.linalg.slogdet(predictor.parametric.to_natural())[1] + count * np.log(predictor.unit))

    def has_fixed_effects_of(self, other: Self) -> bool:
        """Tell whether another model's mean has the same terms outside its brackets, in the same units."""

        def terms(each: Self) -> set[tuple[str, ...]]:
            labels = [term for equation, term in each.layout.owners if equation == each.response]
            return {tuple(sorted(label.split(":"))) for label in labels}

        return terms(self) == terms(other) and abs(self.log_volume - other.log_volume) < 1e-6

    def _up_to_limits(self, rule: Smoothing) -> Estimate:
        """Fit. If a parameter runs to its limit, hold it there and fit the rest, whose maximum is then ordinary."""
        problem = self.problem()
        limits = self.limits
        start = self.start()
        if not limits:
            return self.integrator.maximize(self.loglik, self._parameters, problem, start, rule)
        bounded = reduce(lambda found, limit: limit.bounding(found), limits, problem)
        searcher = LaplaceIntegrator() if self.integrator.unbiased else self.integrator
        estimate = searcher.maximize(self.loglik, self._parameters, bounded, start, rule)
        held = np.zeros(len(start), dtype=bool)
        for limit in limits:
            held[limit.held(estimate.coefficients)] = True
        if searcher is self.integrator and np.array_equal(held, held & (estimate.faults == Fault.AT_LIMIT)):
            return estimate
        lower, upper = np.where(held, estimate.coefficients, [problem.lower, problem.upper])
        problem = replace(problem, lower=lower, upper=upper)
        return self.integrator.maximize(self.loglik, self._parameters, problem, estimate.coefficients, rule)


def _likelihood(
    equations: Equations,
    layout: Layout,
    design: Design,
    seen: Observations,
    rows: FittedRows,
    terms: Sequence[GroupTerm],
) -> GroupedRows:
    family = equations.margin.family
    if cuts := equations.margin.cut_columns(layout, seen.y):
        shift, width = cuts
        design = Design([design.predictors[0] + shift, width])
    latent_scale = family.link.scale if family.link.latent_variance else np.inf
    likelihood = Margin.of(family, inflated=equations.zeros is not None)
    return grouped(LogLikelihood(likelihood, design, np.array(seen), rows.weights), terms, rows.frame, latent_scale)
