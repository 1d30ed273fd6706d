"""The description of a multilevel model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import select
from bayesjoint.data.design_columns import DesignColumns
from bayesjoint.data.rows import usable_rows
from bayesjoint.errors import InputError, listing, located
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.catalogue import read_integrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator, by_gradient
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.objective import LogLikelihood, Objective, total
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.families.base import ExponentialFamily
from bayesjoint.families.catalogue import read_family
from bayesjoint.families.observations import Observations
from bayesjoint.likelihoods.margin import Margin
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.defaults import layout_blocks
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.multilevel.covariances import make_covariances, unbounded_variances
from bayesjoint.specifications.multilevel.sampling import on_whole_groups
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import split_formula
from bayesjoint.terms.grouping import GroupTerm, split_group_terms
from bayesjoint.terms.parametric import INTERCEPT


@dataclass(frozen=True, eq=False)
class MultilevelSpecification(Specification):
    """A response of some family, with normal group effects that have one of the ``terms`` for each bracket."""

    loglik: GroupedRows
    response: str
    family: ExponentialFamily
    terms: Sequence[GroupTerm]
    integrator: LaplaceIntegrator = field(default_factory=LaplaceIntegrator, kw_only=True)

    unbounded_cause = "some of their rows have only zeros or only successes"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        family = read_family(given["family"], given["link"], given["trials"])
        response, right_side = split_formula(given["formula"], source.known_columns)
        with located(f"Equation {response!r}"):
            fixed, calls = split_group_terms(right_side, source.known_columns)
            covariates = fixed.columns + [name for call in calls for name in call.columns]
            if not calls:
                raise InputError("the formula has no group effect such as (1 | g).")
            if response in covariates:
                raise InputError("the response cannot be a covariate too. Remove it.")
        names = [response, *covariates, *(given[name] for name in ("trials", "weights") if given[name] is not None)]
        source, rows = source.read_rows(lambda table: usable_rows(select(table, names), given["weights"]))
        with located(f"Equation {response!r}"):
            seen = family.observations(rows.frame[response], rows.frame.get(given["trials"]))
        layout, design = source.assemble({response: fixed}, rows)
        terms = source.learn("group terms", lambda: [GroupTerm.learn(c, rows.frame, rows.weights) for c in calls])
        lone = [term.group for term in terms if len(term.levels) == len(rows)]
        if lone and family.binary and given["weights"] is None:
            raise InputError(
                f"{listing(lone)} has one row a level, from which 0/1 data cannot tell a variance. Remove it."
            )
        codes = [term.codes(rows.frame) for term in terms]
        matrices = [term.matrix(rows.frame) for term in terms]
        latent_scale = family.link.scale if family.link.latent_variance else np.inf
        loglik = GroupedRows(Margin.of(family), design, np.array(seen), rows.weights, codes, matrices, latent_scale)

        choices = Choices(given["priors"], layout.spell)
        covariances = list(make_covariances(terms, layout, choices, family.prior_scale))
        level = family.start(seen, design.predictors[0].offset, rows.weights) + layout.predictors[response].mean_offset
        location = family.prior_location(level)
        blocks = layout_blocks(layout, choices, {response: family.prior_scale}, {response: location})
        choices.check_all_used()
        specification = cls(source, rows, layout, loglik, [*blocks, *covariances], response, family, terms)
        return specification._sampled_by(columns) if (columns := source.design_columns) else specification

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
        title = f"Multilevel {given['family']} model, {self.family.link.name} link"
        return [title, f"  {given['formula'].strip()}", f"  groups: {groups}"]

    @property
    def observations(self) -> Observations:
        return Observations(*self.loglik.response)

    @property
    def observed(self) -> Observed:
        values = self.observations.y.astype(np.int64 if self.family.discrete else float)
        return Observed("outcomes", values, {"row": self.rows.positions})

    def modelled(self) -> pd.DataFrame:
        return pd.DataFrame({self.response: self.observations.y, **self.family.sample_space(self.observations)})

    @property
    def covariances(self) -> list[Covariance]:
        """Each bracket's covariance, in the formula's order."""
        return [block for block in self.blocks if isinstance(block, Covariance)]

    def effect_columns(self, bracket: int, codes: Integers, matrix: Floats) -> Columns:
        """Give a bracket's part of the predictor, for a vector that has the effects appended."""
        effects = self.covariances[bracket].effects
        pieces = [(Indexed(None, len(effects), codes, x.copy()), at) for x, at in zip(matrix.T, effects.T, strict=True)]
        return Columns(tuple(pieces), np.zeros(len(codes)))

    @cached_property
    def conditional(self) -> LogLikelihood:
        parts = map(self.effect_columns, range(len(self.terms)), self.loglik.codes, self.loglik.matrices)
        return replace(self.loglik, design=Design([sum(parts, self.loglik.design.predictors[0])]))

    def marginal(self) -> Laplace:
        return self.integrator.marginal(self.loglik, self.blocks)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        mean = self.family.mean(self.conditional.design(coefficients)[0])
        return self.family.draw(mean, self.observations.trials, rng)

    def held_out_loglik(self, part: Self, estimate: Estimate) -> float:
        whole = replace(part, loglik=self.loglik)
        return whole.marginal()(estimate.coefficients)[0] - part.marginal()(estimate.coefficients)[0]

    def start(self) -> Floats:
        level = self.family.start(self.observations, self.loglik.design.predictors[0].offset, self.loglik.weights)
        return np.array([level if owner == (self.response, INTERCEPT) else 0.0 for owner in self.layout.owners])

    def linear_objective(self) -> Objective:
        return total(self.loglik.parts())

    def with_options(self, options: Arguments) -> Self:
        return replace(self, integrator=read_integrator(options))

    def explain(self, estimate: Estimate) -> list[str]:
        faults = estimate.faults.copy()
        messages = []
        for covariance in unbounded_variances(self.family, self.loglik, self.covariances, estimate):
            faults[covariance.positions] = Fault.NONE
            messages.append(
                f"The variance by {covariance.group} grows without bound or has no estimate, as when each group has one"
                " outcome throughout. State a prior such as priors={'sd': 'half_normal(2)'}, or use sample()."
            )
        return messages + super().explain(replace(estimate, faults=faults))

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        chosen = replace(self, blocks=self.integrator.parametrized(self.blocks))
        _, estimate = Specification.maximize(chosen, rule)
        return chosen.holding_covariances(estimate), estimate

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
