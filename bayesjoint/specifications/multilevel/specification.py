"""The description of a multilevel model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import select
from bayesjoint.data.rows import usable_rows
from bayesjoint.errors import InputError, listing, located
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators import Integrator
from bayesjoint.estimation.objective import LogLikelihood, Objective, total
from bayesjoint.estimation.quadrature import Quadrature
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.counts import count_likelihood, count_response, mean_of
from bayesjoint.numerics.links import quantile
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.defaults import LINK_SCALES, layout_blocks
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms import Transform
from bayesjoint.specifications.base import Observed, Specification
from bayesjoint.specifications.multilevel.covariances import make_covariances
from bayesjoint.specifications.multilevel.fitting import by_gradient
from bayesjoint.specifications.multilevel.random_search import by_cross_entropy
from bayesjoint.specifications.multilevel.responses import read_counts, read_link
from bayesjoint.specifications.multilevel.separation import unbounded_variances
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import split_formula
from bayesjoint.terms.grouping import GroupTerm, split_group_terms
from bayesjoint.terms.parametric import INTERCEPT


@dataclass(frozen=True, eq=False)
class MultilevelSpecification(Specification):
    """Counts with normal group effects. ``loglik`` has the fixed part of the predictor.

    Attributes
    ----------
    terms, codes, matrices : sequence
        For each bracket: its term, each row's level, and its columns.
    """

    loglik: LogLikelihood
    response: str
    link: str
    trials: Floats | None
    terms: Sequence[GroupTerm]
    codes: Sequence[Integers]
    matrices: Sequence[Floats]
    integrator: Integrator

    unbounded_cause = "some of their rows have only zeros or only successes"

    @classmethod
    def of(cls, source: Source) -> Self:
        given = source.arguments
        link = read_link(given["family"], given["link"], given["trials"])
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
        counts, trials = read_counts(rows.frame, given["family"], response, given["trials"])
        layout, design = source.assemble({response: fixed}, rows)
        loglik = LogLikelihood(count_likelihood(link), design, count_response(counts, trials), rows.weights)
        terms = source.learn("group terms", lambda: [GroupTerm.learn(c, rows.frame, rows.weights) for c in calls])
        codes = [term.codes(rows.frame) for term in terms]
        matrices = [term.matrix(rows.frame) for term in terms]
        lone = [term.group for term in terms if len(term.levels) == len(rows)]
        if lone and given["family"] == "bernoulli" and given["weights"] is None:
            raise InputError(
                f"{listing(lone)} has one row a level, from which 0/1 data cannot tell a variance. Remove it."
            )

        choices = Choices(given["priors"], layout.spell)
        covariances = make_covariances(terms, layout, choices, LINK_SCALES[link])
        level = _level(link, loglik) + layout.predictors[response].mean_offset if link == "log" else 0.0
        blocks = [*layout_blocks(layout, choices, {response: LINK_SCALES[link]}, {response: level}), *covariances]
        choices.check_all_used()
        return cls(source, rows, layout, loglik, blocks, response, link, trials, terms, codes, matrices, Integrator())

    @property
    def headline(self) -> list[str]:
        given = self.source.arguments
        groups = ", ".join(dict.fromkeys(f"{len(term.levels):,} of {term.group}" for term in self.terms))
        title = f"Multilevel {given['family']} model, {self.link} link"
        return [title, f"  {given['formula'].strip()}", f"  groups: {groups}"]

    @property
    def observed(self) -> Observed:
        return Observed("outcomes", self.loglik.response[0].astype(np.int64), {"row": self.rows.positions})

    def modelled(self) -> pd.DataFrame:
        sizes = {} if self.trials is not None and (self.trials == 1).all() else {"failures": self.loglik.response[1]}
        return pd.DataFrame({self.response: self.loglik.response[0], **sizes})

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
        """The rows given the group effects."""
        parts = map(self.effect_columns, range(len(self.terms)), self.codes, self.matrices)
        return replace(self.loglik, design=Design([sum(parts, self.loglik.design.predictors[0])]))

    def marginal(self, nodes: int = 1) -> Quadrature:
        """Give the log-likelihood with the effects integrated out. One node is the Laplace approximation."""
        marginal = Quadrature(self.loglik, self.covariances, self.codes, self.matrices)
        if nodes != 1:
            marginal.use_nodes(nodes)
        return marginal

    def pointwise(self, draws: Floats) -> Floats:
        return self.conditional.pointwise(draws)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        mean = mean_of(self.link, self.conditional.design(coefficients)[0])
        if self.trials is None:  # A draw from the prior can exceed what the generator takes.
            return np.asarray(rng.poisson(np.minimum(mean, 1e18)))
        return np.asarray(rng.binomial(self.trials.astype(np.int64), mean))

    def reweighted(self, weights: Floats) -> Self:
        codes = [codes[weights > 0] for codes in self.codes]
        matrices = [matrix[weights > 0] for matrix in self.matrices]
        return replace(super().reweighted(weights), codes=codes, matrices=matrices)

    def held_out_loglik(self, part: Self, estimate: Estimate) -> float:
        whole = replace(self, blocks=part.blocks)
        logliks = [each.marginal(estimate.nodes)(estimate.coefficients)[0] for each in (whole, part)]
        return logliks[0] - logliks[1]

    def start(self) -> Floats:
        level = _level(self.link, self.loglik)
        return np.array([level if owner == (self.response, INTERCEPT) else 0.0 for owner in self.layout.owners])

    def objective(self) -> Objective:
        return total(self.loglik.parts())

    def with_options(self, options: Arguments) -> Self:
        return replace(self, integrator=Integrator.read(options))

    def explain(self, estimate: Estimate) -> list[str]:
        faults = estimate.faults.copy()
        messages = []
        for covariance in unbounded_variances(self, estimate):
            faults[covariance.positions] = Fault.NONE
            messages.append(
                f"The variance by {covariance.group} grows without bound or has no estimate, as when each group has one"
                " outcome throughout. State a prior such as priors={'sd': 'half_normal(2)'}, or use sample()."
            )
        return messages + super().explain(replace(estimate, faults=faults))

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        integrator = self.integrator
        chosen = replace(self, blocks=uncentred(self.blocks)) if integrator.method == "cross_entropy" else self
        marginal = chosen.marginal()
        if integrator.method == "quadrature":
            marginal.use_nodes(integrator.nodes)
        if integrator.method == "cross_entropy":
            estimate = by_cross_entropy(
                chosen.problem(), self.start(), rule, marginal, chosen.blocks, integrator.settings, integrator.seed
            )
        else:
            estimate = by_gradient(self.problem(), self.start(), rule, marginal)
            laplace = integrator.method == "laplace"
            method = "Laplace approximation" if laplace else f"Adaptive quadrature with {marginal.nodes} nodes"
            estimate = replace(estimate, method=method)
        return chosen.holding_covariances(estimate), replace(estimate, nodes=marginal.nodes)

    def holding_covariances(self, estimate: Estimate) -> Self:
        """Make the covariances constants, at their estimates."""
        held = [
            replace(block, held=estimate.coefficients[block.positions]) if isinstance(block, Covariance) else block
            for block in self.blocks
        ]
        return replace(self, blocks=held)

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        return replace(self, blocks=uncentred(super().as_sampled(smoothing).blocks))

    def posterior_mode(self) -> Estimate:
        def inside(covariance: Covariance) -> Covariance:  # The Jacobian of the sampler's coordinates, roughly.
            return replace(covariance, correlation_prior=Prior("lkj", (covariance.correlation_prior.arguments[0] + 1,)))

        tilted = replace(self, blocks=[inside(b) if isinstance(b, Covariance) else b for b in self.blocks])
        return by_gradient(
            tilted.problem(), self.start(), smoothing_at_mode(self.layout, self.blocks), tilted.marginal()
        )

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Transform]:
        """Draw each diagonal entry on a scale that is linear near zero and logarithmic far from it."""
        at = np.unique(np.concatenate([c.positions[np.diag(c.places)] for c in self.covariances]))
        bend = ndtri(0.975) * np.sqrt(np.diag(estimate.covariance)[at, None]) + 1e-12
        return [Transform(at, lambda values: np.arcsinh(values / bend), lambda values: bend * np.sinh(values))]


def _level(link: str, loglik: LogLikelihood) -> float:
    """Give the intercept that matches the mean response."""
    successes, failures, _ = loglik.response
    weights = loglik.weights
    offset = loglik.design.predictors[0].offset
    if link == "log":
        return float(np.log(weights @ successes / (weights @ np.exp(offset - offset.max()))) - offset.max())
    return float(quantile(link, weights @ successes / (weights @ (successes + failures))) - offset.mean())
