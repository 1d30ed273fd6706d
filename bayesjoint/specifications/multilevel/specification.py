"""The description of a multilevel model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import is_numeric, select
from bayesjoint.data.design_columns import DesignColumns
from bayesjoint.data.rows import FittedRows, usable_rows
from bayesjoint.errors import InputError, located
from bayesjoint.estimation.compression import compressed
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.catalogue import read_integrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator, by_gradient
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.objective import LogLikelihood, Objective, total
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.families.base import Family
from bayesjoint.families.observations import Observations
from bayesjoint.likelihoods.margin import Margin
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.margins import NullModel, width_blocks, width_transforms, with_cut_points
from bayesjoint.specifications.multilevel.covariances import make_covariances, unbounded_variances
from bayesjoint.specifications.multilevel.distributions import Distributions
from bayesjoint.specifications.multilevel.equations import Equations
from bayesjoint.specifications.multilevel.limits import Limit, find_limits
from bayesjoint.specifications.multilevel.sampling import on_whole_groups
from bayesjoint.specifications.multilevel.scatter import check_replication, has_no_scatter, residual_spread
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

#: The logit of the chance of an extra zero at which a search starts.
_FIRST_ZEROS = -1.5
#: How far the logarithm of a dispersion may move from that of the response without covariates.
_FURTHEST_DISPERSION = 25.0


@dataclass(frozen=True, eq=False)
class MultilevelSpecification(Specification):
    """A response of some family, with normal group effects that have one of the ``terms`` for each bracket."""

    loglik: GroupedRows
    equations: Equations
    null: NullModel
    terms: Sequence[GroupTerm]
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
        found = cls(source, rows, layout, loglik, blocks, equations, null, terms, transforms=width_transforms(widths))
        return found._sampled_by(columns) if (columns := source.design_columns) else found

    @property
    def response(self) -> str:
        return self.equations.margin.name

    @property
    def family(self) -> Family:
        return self.equations.margin.family

    def _sampled_by(self, columns: DesignColumns) -> Self:
        units = self.marginal().units
        columns = on_whole_groups(columns, self.rows, self.terms, units)
        sampling = self.source.sampling_design(columns, self.rows, int(units.max()) + 1)
        check_terms(self.layout, self.rows, sampling, units)
        if columns.weights is None:
            return replace(self, sampling=sampling)
        weights = self.rows.weights
        loglik = replace(
            self.loglik, weights=np.ones(len(weights)), survey_weights=weights if np.ptp(weights) else None
        )
        return replace(self, loglik=loglik, sampling=sampling)

    @property
    def headline(self) -> list[str]:
        given = self.source.arguments
        groups = ", ".join(dict.fromkeys(f"{len(term.levels):,} of {term.group}" for term in self.terms))
        kind = ("zero-inflated " if self.equations.zeros else "") + given["family"].replace("_", " ")
        title = f"Multilevel {kind} model, {self.family.link.name} link"
        shown = [name for name in self.equations.formulas if name in (*self.equations.varying, self.equations.zeros)]
        further = [f"  {name}: {self.equations.formulas[name].text}" for name in shown]
        return [title, f"  {given['formula'].strip()}", *further, f"  groups: {groups}"]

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

    @property
    def covariances(self) -> list[Covariance]:
        """Each bracket's covariance, in the formula's order."""
        return [block for block in self.blocks if isinstance(block, Covariance)]

    def effect_columns(self, bracket: int, codes: Integers, matrix: Floats) -> Columns:
        """Give a bracket's part of the predictor, for a vector that has the effects appended."""
        effects = self.covariances[bracket].effects
        pieces = [(Indexed(None, len(effects), codes, x.copy()), at) for x, at in zip(matrix.T, effects.T, strict=True)]
        return Columns(tuple(pieces), np.zeros(len(codes)))

    def _with_effects(self, columns: Columns) -> Columns:
        return sum(map(self.effect_columns, range(len(self.terms)), self.loglik.codes, self.loglik.matrices), columns)

    @cached_property
    def conditional(self) -> LogLikelihood:
        mean, *others = self.loglik.design.predictors
        return replace(self.loglik, design=Design([self._with_effects(mean), *others]))

    @cached_property
    def distributions(self) -> Distributions:
        """Those of the fitted rows, given their groups' effects."""
        columns = {name: self.layout.columns(name, self.rows.frame) for name in self.equations.formulas}
        columns[self.response] = self._with_effects(columns[self.response])
        return Distributions(self.equations, self.layout, columns)

    def marginal(self) -> Laplace:
        return self.integrator.marginal(self.loglik, self._parameters)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(self.distributions.at(coefficients[None]).simulate(self.observations.trials, rng)[0])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        return with_cut_points(self.layout, {self.response: self.equations.margin}, list(self.equations.formulas))

    def held_out_loglik(self, part: Self, estimate: Estimate) -> float:
        whole = replace(part, loglik=self.loglik)
        return whole.marginal()(estimate.coefficients)[0] - part.marginal()(estimate.coefficients)[0]

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        predictors = dict(zip(self.equations.formulas, self.loglik.design.predictors, strict=False))
        self.null.start(self.layout, self.observations.y, self.loglik.weights, predictors, start)
        start[[owner == (self.equations.zeros, INTERCEPT) for owner in self.layout.owners]] = _FIRST_ZEROS
        return start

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
        messages = []
        for limit in self.limits:
            faults[limit.held(estimate.coefficients)] = Fault.NONE
        if (name := self.equations.margin.dispersion) and not self.family.discrete:
            at = self.layout.positions[name]
            if faults[at].any() and has_no_scatter(self.marginal(), self.family, estimate.coefficients):
                return [
                    f"The terms and the group effects leave {self.response!r} no scatter in some rows or all, so its"
                    f" {self.family.dispersion} has no estimate. Give one row to a group whose rows repeat a value, or"
                    " simplify dispersion=."
                ]
        for covariance in unbounded_variances(self.family, self.loglik, self.covariances, estimate):
            faults[covariance.positions] = Fault.NONE
            messages.append(
                f"The variance by {covariance.group} grows without bound or has no estimate, as when each group has one"
                " outcome throughout. State a prior such as priors={'sd': 'half_normal(2)'}, or use sample()."
            )
        return messages + super().explain(replace(estimate, faults=faults))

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

    def holding_covariances(self, estimate: Estimate) -> Self:
        """Make the covariances constants, at their estimates."""
        return self._with_covariances(lambda block: replace(block, held=estimate.coefficients[block.positions]))

    def _with_covariances(self, change: Callable[[Covariance], Covariance]) -> Self:
        return replace(self, blocks=[change(b) if isinstance(b, Covariance) else b for b in self.blocks])

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        return replace(self, blocks=uncentred(super().as_sampled(smoothing).blocks))

    def posterior_mode(self) -> Estimate:
        def inside(covariance: Covariance) -> Covariance:  # The Jacobian of the sampler's coordinates, roughly.
            return replace(covariance, correlation_prior=Prior("lkj", (covariance.correlation_prior.arguments[0] + 1,)))

        tilted = self._with_covariances(inside)
        rule = smoothing_at_mode(self.layout, self.blocks)
        return by_gradient(tilted.problem(), self.start(), rule, tilted.marginal())

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        """Draw each diagonal entry on a scale that is linear near zero and logarithmic far from it."""
        at = np.unique(np.concatenate([c.positions[np.diag(c.places)] for c in self.covariances]))
        bend = ndtri(0.975) * np.sqrt(np.diag(estimate.interval_covariance)[at, None]) + 1e-12
        return [Reparametrization(at, lambda values: np.arcsinh(values / bend), lambda values: bend * np.sinh(values))]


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
    codes = [term.codes(rows.frame) for term in terms]
    matrices = [term.matrix(rows.frame) for term in terms]
    latent_scale = family.link.scale if family.link.latent_variance else np.inf
    likelihood = Margin.of(family, inflated=equations.zeros is not None)
    return GroupedRows(likelihood, design, np.array(seen), rows.weights, codes, matrices, latent_scale)
