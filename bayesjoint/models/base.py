"""What the model classes share: fitting, sampling and building the PyMC model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.chains import Chains, SamplerOptions
from bayesjoint.bayes.density import Density, prior_stages
from bayesjoint.bayes.sampling import sample
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import ConvergenceWarning, DataWarning, warn
from bayesjoint.estimation.distributed import partitioned_loglik
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.objective import LogLikelihood, sum_of_terms, total
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.reports.fitted import Chart, Observed
from bayesjoint.specifications.faults import explain_faults
from bayesjoint.specifications.smoothing import guiding_smoothing, held_smoothing, read_smoothing
from bayesjoint.specifications.source import Specification
from bayesjoint.terms.layout import Layout

if TYPE_CHECKING:
    from bayesjoint.bayes.graph import Graph

type SmoothingOption = str | Mapping[Any, Any] | pd.Series | None


class Model[F: Fit, P: Posterior](Specification, ABC):
    """A likelihood on some rows, with its predictors and priors."""

    _fit_type: type[F]
    _posterior_type: type[P]
    _target_accept = 0.9
    #: What it means here when the likelihood keeps rising along a coefficient.
    _unbounded_cause: ClassVar[str] = "they separate the outcomes (some rows are predicted perfectly)"

    layout: Layout
    groups: Sequence[ParameterBlock]
    chunk: LogLikelihood
    #: Gives the likelihood of other rows. It must pickle, and be small, to be sent to where they are.
    chunk_of: Callable[[FittedRows], LogLikelihood]
    hidden_equations: Sequence[str] = ()
    #: Whether the model is fitted by pairs, for want of a full likelihood.
    composite = False

    @property
    @abstractmethod
    def headline(self) -> list[str]:
        """A title, then a line for each equation."""

    @property
    @abstractmethod
    def observed(self) -> Observed:
        """The outcomes."""

    @abstractmethod
    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Simulate `observed` anew."""

    @abstractmethod
    def start(self) -> Floats:
        """Give starting values for the coefficients."""

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """Give the (equation, term) of each reported coefficient, and the function that computes them."""
        labels, matrix = self.layout.natural()
        shown = [row for row, (equation, _) in enumerate(labels) if equation not in self.hidden_equations]
        return [labels[row] for row in shown], lambda coefficients: matrix[shown] @ coefficients[: len(self.layout)]

    @abstractmethod
    def modelled(self) -> pd.DataFrame:
        """Give what the likelihood is the probability of. Fits can be compared if this is the same."""

    def subset(self, units: Integers) -> Self:
        """Keep some units for fitting, with every term's basis as it is."""
        part = copy.copy(self)
        part.chunk = self.chunk.take(units)
        return part

    def reweighted(self, weights: Floats) -> Self:
        """Give the rows other frequencies for fitting, as `subset` does, leaving out those with none."""
        units = np.flatnonzero(weights)
        part = self.subset(units)
        part.chunk = replace(part.chunk, weights=weights[units])
        return part

    def held_out_loglik(self, fit: F) -> float:
        """Give the log-likelihood of the units that a fit to a `subset` left out, given those that it used."""
        return float(self.pointwise(fit._mode[None]).sum()) - fit.loglik

    def pointwise(self, draws: Floats) -> Floats:
        """Give each row's log-likelihood (columns) under each coefficient vector (rows)."""
        return self.chunk.pointwise(draws)

    def charts(self, estimate: Estimate) -> Sequence[Chart]:
        """Say where the Gaussian draws around a fit should be made in other coordinates."""
        return ()

    def explain(self, estimate: Estimate) -> list[str]:
        """Say what is wrong with a fit, if anything."""
        return explain_faults(estimate.faults, self.layout.owners, self._unbounded_cause, self.rows.frame)

    def problem(self, groups: Sequence[ParameterBlock]) -> Problem:
        """Set up the maximization under these priors."""
        terms = [term for group in groups for term in group.log_prior_terms()]
        unbounded = np.full(len(self.layout), np.inf)
        log_prior = sum_of_terms(terms) if terms else None
        loglik = (
            partitioned_loglik(self.rows, self.chunk_of)
            if isinstance(self.rows, PartitionedRows)
            else total(self.chunk.parts())
        )
        return Problem(loglik, self.layout.penalties, -unbounded, unbounded, log_prior)

    def solve(
        self, groups: Sequence[ParameterBlock], smoothing: Smoothing
    ) -> tuple[Estimate, Sequence[ParameterBlock]]:
        """Fit under these priors. Give the priors back, with anything that the fit chose for them."""
        return fit_penalized(self.problem(groups), self.start(), smoothing), groups

    def stated_groups(self) -> list[ParameterBlock]:
        """Give the groups with flat priors in place of the defaults."""
        return [group.as_fitted(np.ones(len(self.layout.penalties))) for group in self.groups]

    def fit(self, smoothing: SmoothingOption = None) -> F:
        """Find the penalized maximum likelihood estimate, which is the posterior mode.

        Priors that were stated hold; all others are flat. PyMC is not loaded.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            The criterion that chooses the smoothing parameters, or their values by ``"term"`` or
            ``"equation: term"``, with any left out chosen by the default. That is ``"aic"``, or ``"reml"``
            if a smooth's standard deviation has a stated prior.

        Returns
        -------
        Fit
            Check ``converged``; a fit that did not converge also warns, naming the terms at fault.
        """
        rule = read_smoothing(smoothing, self.layout, self.groups)
        with serial_blas():
            estimate, groups = self.solve(self.stated_groups(), rule)
        method = "Penalized" if len(rule.fixed) else "Maximum"
        return announced(
            self._fit_type(self, estimate, groups, f"{method} likelihood{rule.note}", {"smoothing": smoothing})
        )

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        smoothing: SmoothingOption = None,
        target_accept: float | None = None,
        sampler: str = "nutpie",
        progressbar: bool = True,
    ) -> P:
        """Sample the posterior with NUTS, starting from the mode and preconditioned by its covariance.

        Parameters
        ----------
        draws, tune, chains : int
            The draws kept and the warm-up steps in each chain, and the number of chains.
        random_seed : int, optional
            The same seed gives the same draws.
        smoothing : {"aic", "reml"} or dict, optional
            Hold the smoothing parameters at the values that ``fit(smoothing)`` gives. By default they are
            sampled.
        target_accept : float, optional
            By default 0.9, or 0.98 for a survival model. Raise it towards 1 if transitions diverge.
        sampler : {"nutpie", "pymc"}
            The implementation of NUTS.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        Posterior
            Divergences, a high R-hat or a low effective sample size raise a warning. If sampling is
            interrupted, it holds the draws so far.
        """
        target_accept = self._target_accept if target_accept is None else target_accept
        options = SamplerOptions(draws, tune, chains, random_seed, target_accept, sampler, progressbar)
        groups = self.sampled_groups(smoothing)
        with serial_blas():
            guide = self.guide(groups)
        density = self.nutpie_density(groups, guide) if sampler == "nutpie" else self.density(groups, guide)
        drawn = sample(density, lambda: self.graph(groups, guide), options)
        return announced(self._posterior_type(self, drawn, groups, guide, {"smoothing": smoothing}))

    def to_pymc(self, smoothing: SmoothingOption = None) -> Any:
        """Build the PyMC model that ``sample()`` draws from.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            As for ``sample()``.

        Returns
        -------
        pymc.Model
            Each penalty is a Gaussian prior, and the outcomes are one observed variable.
        """
        groups = self.sampled_groups(smoothing)
        return self.pymc_model(groups, self.guide(groups))

    def witness(self, vector: Floats) -> Floats:
        """Give numbers that show whether a rebuilt model gives a coefficient vector the same meaning."""
        with np.errstate(all="ignore"):
            return self.chunk.design(vector) if self.composite else self.pointwise(vector[None])

    def resolved(self) -> dict[str, Any]:
        """Give all that the constructor made of its arguments and that a later release might make otherwise."""
        priors = self.stored_groups(self.groups)
        return {"formulas": self.formulas, "frozen": self.frozen, "priors": priors, "outdated": self.outdated}

    @classmethod
    def restored(cls, data: pd.DataFrame, arguments: Mapping[str, Any], resolved: Mapping[str, Any]) -> Self:
        """Rebuild a saved model."""
        model = cls.built_with(data, arguments, resolved["formulas"], resolved["frozen"])
        model.groups = model.restored_groups(resolved["priors"])
        model.outdated = resolved["outdated"]
        return model

    def stored_groups(self, groups: Sequence[ParameterBlock]) -> Sequence[Any]:
        """Give groups in the form that a saved file holds."""
        return groups

    def restored_groups(self, stored: Sequence[Any]) -> Sequence[ParameterBlock]:
        """Invert `stored_groups`."""
        return stored

    def restored_fit(self, estimate: Estimate, groups: Sequence[ParameterBlock], saved: Mapping[str, Any]) -> F:
        """Rebuild a saved fit."""
        return self._fit_type(self, estimate, groups, saved["method"], saved["options"])

    def restored_posterior(
        self, chains: Chains, guide: Estimate, groups: Sequence[ParameterBlock], options: dict[str, Any]
    ) -> P:
        """Rebuild a saved posterior."""
        return self._posterior_type(self, chains, groups, guide, options)

    def sampled_groups(self, smoothing: SmoothingOption) -> Sequence[ParameterBlock]:
        """Give the priors of the Bayesian model."""
        self.rows.require_in_memory("the Bayesian model")
        if smoothing is None:
            return self.groups
        return held_smoothing(self.groups, self.fit(smoothing).smoothing_parameters.to_numpy())

    def guide(self, groups: Sequence[ParameterBlock]) -> Estimate:
        """Locate the posterior under these priors, for the sampler's coordinates."""
        return fit_penalized(self.problem(groups), self.start(), guiding_smoothing(self.layout, groups))

    def density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        """Give the posterior density, in the coordinates of the PyMC model."""
        return Density(*prior_stages(groups, guide), self.chunk.score)

    def nutpie_density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        """Give the same posterior in the coordinates that suit NUTS best."""
        return self.density(groups, guide)

    def pymc_model(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> Any:
        """Build the PyMC model under these priors."""
        return self.graph(groups, guide).model

    def graph(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> "Graph":
        """Build the PyMC model with what the sampler needs to know about it."""
        from bayesjoint.bayes.graph import observe

        graph, observed = self.priors_graph(groups, guide), self.observed
        observe(
            graph,
            observed.name,
            observed.values,
            observed.coordinates,
            self.symbolic_pointwise,
            self.draw_outcomes,
        )
        return graph

    def priors_graph(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> "Graph":
        """Build the PyMC model without its outcomes."""
        from bayesjoint.bayes.graph import build_priors

        return build_priors(groups, len(self.layout), guide)

    def symbolic_pointwise(self, coefficients: Any) -> Any:
        """Give `pointwise` for one symbolic coefficient vector."""
        from bayesjoint.bayes.ops import chunk_log_likelihood

        return chunk_log_likelihood(self.chunk, coefficients)

    def __repr__(self) -> str:
        priors = [(key, prior) for group in self.groups for key, prior in group.describe()]
        width = max(len(key) for key, _ in priors)
        lines = [f"  {key:{width}}  {prior}{'  *' if prior.stated else ''}" for key, prior in priors]
        note = "Priors (* holds in fit() too; an intercept's, and each default, is at the covariates' mean)"
        return "\n".join([*self.headline, f"{len(self.rows):,} rows", note, *lines])


def announced[R: Fit | Posterior](result: R) -> R:
    """Warn of each of a result's problems and cautions."""
    for problem in result.problems:
        warn(problem, ConvergenceWarning)
    for caution in result._cautions:
        warn(caution, DataWarning)
    return result
