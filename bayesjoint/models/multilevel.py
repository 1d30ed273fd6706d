"""The generalized linear or additive model with group effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.density import Density
from bayesjoint.bayes.group_effects import mode_state, with_group_effects
from bayesjoint.bayes.sampling import pilot_states
from bayesjoint.data.columns import select
from bayesjoint.data.rows import usable_rows
from bayesjoint.errors import InputError, check_choice, check_count, listing, located
from bayesjoint.estimation import cross_entropy as entropy
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.quadrature import Quadrature
from bayesjoint.likelihoods.counts import count_likelihood, count_response, mean_of
from bayesjoint.models.base import Model, SmoothingOption, announced
from bayesjoint.numerics.links import quantile
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.defaults import LINK_SCALES, layout_groups
from bayesjoint.parameters.priors import Prior
from bayesjoint.reports.fitted import Chart, Observed
from bayesjoint.reports.multilevel.checks import MultilevelFit, MultilevelPosterior
from bayesjoint.specifications.multilevel import fitting as methods
from bayesjoint.specifications.multilevel.covariances import make_covariances
from bayesjoint.specifications.multilevel.identification import unbounded_variances
from bayesjoint.specifications.multilevel.random_search import by_cross_entropy
from bayesjoint.specifications.multilevel.responses import read_counts, read_link
from bayesjoint.specifications.smoothing import guiding_smoothing, read_smoothing
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import split_formula
from bayesjoint.terms.grouping import GroupTerm, split_group_terms
from bayesjoint.terms.parametric import INTERCEPT

if TYPE_CHECKING:
    from bayesjoint.bayes.graph import Graph


class Multilevel(Model[MultilevelFit, MultilevelPosterior]):
    """Binary or count responses with g(mean) = additive terms + normal effects of nested or crossed groups.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + s(z) + (1 + x | school) + (1 | district)"``. ``(x || g)`` has independent effects,
        ``homdiag(x | g)`` gives them one variance, and ``(1 | a/b)`` nests b in a.
    data : DataFrame
        Rows with a missing value are dropped, with a warning.
    family : {"bernoulli", "binomial", "poisson"}
        The response's distribution.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default logit, or log for Poisson.
    trials : str, optional
        For the binomial family, the column of the numbers of trials. The response counts the successes.
    weights : str, optional
        A column of frequency weights: a weight of 2 counts as the row twice in its groups.
    priors, neighbors : dict, optional
        As for `JointBinary`. A group's keys look like ``"school: sd(x)"`` and ``"school: correlation"``.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> herds = bj.datasets.load("cbpp")
    >>> fit = bj.Multilevel("incidence ~ C(period) + (1 | herd)", herds, family="binomial", trials="size").fit()
    >>> fit.group_sd()["estimate"].round(2).tolist()
    [0.64]
    """

    _fit_type, _posterior_type = MultilevelFit, MultilevelPosterior
    _unbounded_cause = "some of their rows have only zeros or only successes"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str,
        link: str | None = None,
        trials: str | None = None,
        weights: str | None = None,
        priors: Mapping[Any, Any] | None = None,
        neighbors: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            data,
            formula=formula,
            family=family,
            link=link,
            trials=trials,
            weights=weights,
            priors=priors,
            neighbors=neighbors,
        )
        self.link = read_link(family, link, trials)
        self.response, right_side = split_formula(formula, self.known_columns)
        with located(f"Equation {self.response!r}"):
            fixed, calls = split_group_terms(right_side, self.known_columns)
            covariates = fixed.columns + [name for call in calls for name in call.columns]
            if not calls:
                raise InputError("the formula has no group effect such as (1 | g).")
            if self.response in covariates:
                raise InputError("the response cannot be a covariate too. Remove it.")
        others = [name for name in (trials, weights) if name is not None]
        self.rows = self.read_rows(
            lambda table: usable_rows(select(table, [self.response, *covariates, *others]), weights)
        )
        frame = self.rows.frame
        counts, self.trials = read_counts(frame, family, self.response, trials)
        self.layout, design = self.assemble({self.response: fixed})
        self.chunk = LogLikelihood(
            count_likelihood(self.link), design, count_response(counts, self.trials), self.rows.weights
        )
        self.terms = self.freeze("group terms", lambda: [GroupTerm.learn(c, frame, self.rows.weights) for c in calls])
        self.codes, self.matrices = [t.codes(frame) for t in self.terms], [t.matrix(frame) for t in self.terms]
        lone = [term.group for term in self.terms if len(term.levels) == len(frame)]
        if lone and family == "bernoulli" and weights is None:
            raise InputError(
                f"{listing(lone)} has one row a level, from which 0/1 data cannot tell a variance. Remove it."
            )
        choices, unit = Choices(priors, self.layout.spell), LINK_SCALES[self.link]
        covariances = make_covariances(self.terms, self.layout, choices, unit)
        mean_offset = self.layout.predictors[self.response].mean_offset
        level = {self.response: self._level() + mean_offset if self.link == "log" else 0.0}
        self.groups = [*layout_groups(self.layout, choices, {self.response: unit}, level), *covariances]
        choices.check_all_used()

    def _level(self) -> float:
        """Give the intercept that matches the mean response."""
        (successes, failures, _), weights = self.chunk.response, self.chunk.weights
        offset = self.chunk.design.predictors[0].offset
        if self.link == "log":
            return float(np.log(weights @ successes / (weights @ np.exp(offset - offset.max()))) - offset.max())
        return float(quantile(self.link, weights @ successes / (weights @ (successes + failures))) - offset.mean())

    @property
    def headline(self) -> list[str]:
        groups = ", ".join(dict.fromkeys(f"{len(term.levels):,} of {term.group}" for term in self.terms))
        title = f"Multilevel {self.arguments['family']} model, {self.link} link"
        return [title, f"  {self.arguments['formula'].strip()}", f"  groups: {groups}"]

    @property
    def observed(self) -> Observed:
        return Observed("outcomes", self.chunk.response[0].astype(np.int64), {"row": self.rows.positions})

    def modelled(self) -> pd.DataFrame:
        sizes = {} if self.trials is not None and (self.trials == 1).all() else {"failures": self.chunk.response[1]}
        return pd.DataFrame({self.response: self.chunk.response[0], **sizes})

    @property
    def covariances(self) -> list[Covariance]:
        """Each bracket's covariance, in the formula's order."""
        return covariances_in(self.groups)

    def effect_columns(self, bracket: int, codes: Integers, matrix: Floats) -> Columns:
        """Give a bracket's part of the predictor, for a vector that has the effects appended."""
        effects = self.covariances[bracket].effects
        pieces = [(Indexed(None, len(effects), codes, x.copy()), at) for x, at in zip(matrix.T, effects.T, strict=True)]
        return Columns(tuple(pieces), np.zeros(len(codes)))

    @cached_property
    def conditional(self) -> LogLikelihood:
        """The rows given the group effects."""
        parts = map(self.effect_columns, range(len(self.terms)), self.codes, self.matrices)
        return replace(self.chunk, design=Design([sum(parts, self.chunk.design.predictors[0])]))

    def marginal(self, groups: Sequence[ParameterBlock], nodes: int = 1) -> Quadrature:
        """Give the log-likelihood with the effects integrated out. One node is the Laplace approximation."""
        marginal = Quadrature(self.chunk, covariances_in(groups), self.codes, self.matrices)
        if nodes > 1:
            marginal.use_nodes(nodes)
        return marginal

    def pointwise(self, draws: Floats) -> Floats:
        return self.conditional.pointwise(draws)

    def symbolic_pointwise(self, coefficients: Any) -> Any:
        from bayesjoint.bayes.ops import chunk_log_likelihood

        return chunk_log_likelihood(self.conditional, coefficients)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        mean = mean_of(self.link, self.conditional.design(coefficients)[0])
        if self.trials is None:  # A draw from the prior can exceed what the generator takes.
            return np.asarray(rng.poisson(np.minimum(mean, 1e18)))
        return np.asarray(rng.binomial(self.trials.astype(np.int64), mean))

    def subset(self, units: Integers) -> Self:
        part = super().subset(units)
        part.codes, part.matrices = [codes[units] for codes in self.codes], [matrix[units] for matrix in self.matrices]
        return part

    def held_out_loglik(self, fit: MultilevelFit) -> float:
        whole, part = (model.marginal(fit._groups, fit._nodes)(fit._mode)[0] for model in (self, fit.model))
        return whole - part

    def start(self) -> Floats:
        return np.array([self._level() if owner == (self.response, INTERCEPT) else 0.0 for owner in self.layout.owners])

    def charts(self, estimate: Estimate) -> Sequence[Chart]:
        """Draw each diagonal entry on a scale that is linear near zero and logarithmic far from it."""
        at = np.unique(np.concatenate([c.positions[np.diag(c.places)] for c in self.covariances]))
        bend = ndtri(0.975) * np.sqrt(np.diag(estimate.covariance)[at, None]) + 1e-12
        return [Chart(at, lambda values: np.arcsinh(values / bend), lambda values: bend * np.sinh(values))]

    def explain(self, estimate: Estimate) -> list[str]:
        faults, messages = estimate.faults.copy(), []
        for covariance in unbounded_variances(self, estimate):
            faults[covariance.positions] = Fault.NONE
            messages.append(
                f"The variance by {covariance.group} grows without bound or has no estimate, as when each group has one"
                " outcome throughout. State a prior such as priors={'sd': 'half_normal(2)'}, or use sample()."
            )
        return messages + super().explain(replace(estimate, faults=faults))

    def fit(
        self,
        smoothing: SmoothingOption = None,
        *,
        method: str = "laplace",
        nodes: int | None = None,
        cross_entropy: Mapping[str, Any] | None = None,
        random_seed: int = 0,
    ) -> MultilevelFit:
        """Maximize the likelihood with the group effects integrated out.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            As for `JointBinary.fit`.
        method : {"laplace", "quadrature", "cross_entropy"}
            Laplace's approximation; adaptive Gauss-Hermite quadrature, for one grouping factor; or a random
            search, for one factor or two nested ones.
        nodes : int, optional
            For quadrature, the nodes along each effect: by default 25, 11, 7 or 5 for one, two, three or more.
        cross_entropy : dict, optional
            Settings of that method, such as ``{"score": "single_draw", "candidates": 2000}``.
        random_seed : int
            The seed of that method.

        Returns
        -------
        MultilevelFit
            A variance at zero or a correlation at ±1 is listed in ``boundary``, and is not a failure.
        """
        check_choice("method", method, ("laplace", "quadrature", "cross_entropy"))
        check_count("random_seed", random_seed, 0)
        for name, value, owner in (("nodes", nodes, "quadrature"), ("cross_entropy", cross_entropy, "cross_entropy")):
            if value is not None and method != owner:
                raise InputError(f"{name} applies to method={owner!r} only.")
        options = {
            "smoothing": smoothing,
            "method": method,
            "nodes": nodes,
            "cross_entropy": cross_entropy,
            "random_seed": random_seed,
        }
        rule, groups, trace = read_smoothing(smoothing, self.layout, self.groups), self.stated_groups(), None
        groups = uncentred(groups) if method == "cross_entropy" else groups
        marginal, problem, description = self.marginal(groups), self.problem(groups), "Laplace approximation"
        if method == "quadrature":
            description = f"Adaptive quadrature with {marginal.use_nodes(nodes)} nodes"
        with serial_blas():
            if method == "cross_entropy":
                settings = entropy.Settings.read(dict(cross_entropy or {}))
                estimate, trace = by_cross_entropy(problem, self.start(), rule, marginal, groups, settings, random_seed)
                description = (
                    f"Cross-entropy with the {settings.score.replace('_', '-')} score, {len(trace)} iterations"
                )
            else:
                estimate = methods.by_gradient(problem, self.start(), rule, marginal)
        return announced(MultilevelFit(self, estimate, groups, description + rule.note, options, marginal, trace))

    def restored_fit(
        self, estimate: Estimate, groups: Sequence[ParameterBlock], saved: Mapping[str, Any]
    ) -> MultilevelFit:
        marginal = self.marginal(groups, saved["nodes"])
        return MultilevelFit(self, estimate, groups, saved["method"], saved["options"], marginal, saved["trace"])

    def sampled_groups(self, smoothing: SmoothingOption) -> Sequence[ParameterBlock]:
        return uncentred(super().sampled_groups(smoothing))

    def guide(self, groups: Sequence[ParameterBlock]) -> Estimate:
        def inside(covariance: Covariance) -> Covariance:  # The Jacobian of the sampler's coordinates, roughly.
            return replace(covariance, correlation_prior=Prior("lkj", (covariance.correlation_prior.arguments[0] + 1,)))

        groups = [inside(group) if isinstance(group, Covariance) else group for group in groups]
        return methods.by_gradient(
            self.problem(groups), self.start(), guiding_smoothing(self.layout, groups), self.marginal(groups)
        )

    def density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        return with_group_effects(groups, guide, self.marginal(groups), self.conditional.score)

    def nutpie_density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        marginal = self.marginal(groups)
        around = partial(with_group_effects, groups, guide, marginal, self.conditional.score)
        # With few rows a group, Laplace's method can put a standard deviation at half its size.
        return around(pilot_states(around(mode_state(marginal, guide)[None])))

    def priors_graph(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> "Graph":
        from bayesjoint.bayes.graph import build_priors
        from bayesjoint.bayes.group_effects import effect_evidence

        marginal = self.marginal(groups)
        free = guide is not None and all(covariance.held is None for covariance in marginal.covariances)
        evidence = effect_evidence(marginal, guide) if guide and free else {}
        return build_priors(groups, len(self.layout) + marginal.size, guide, evidence)


def covariances_in(groups: Sequence[ParameterBlock]) -> list[Covariance]:
    """Pick out the brackets' groups, in the formula's order."""
    return [group for group in groups if isinstance(group, Covariance)]
