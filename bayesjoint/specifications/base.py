"""The description of a model that fitting, sampling, refitting, reporting and saving all start from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import Table, as_frame, select
from bayesjoint.data.rows import FittedRows
from bayesjoint.data.sampling_design import SamplingDesign
from bayesjoint.errors import DataWarning, collected, passed_on
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.base import Integrator, NoIntegrator, Parameters
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.estimation.objective import Builder, LogLikelihood, Objective, remembering, reparametrized, sum_of_terms
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.sandwich import ScoreTotals, Scoring, variance_over_rows, with_sandwich
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.secant import differenced
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.sparse.bordered import require_dense
from bayesjoint.numerics.sparse.levels import Sparsity
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.transforms.base import Reparametrization, Transform, transformed
from bayesjoint.specifications.faults import explain_faults
from bayesjoint.specifications.smoothing import SmoothingOption, held_smoothing, read_smoothing, smoothing_at_mode
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.many_levels import find_sparsity


@dataclass(frozen=True, eq=False)
class Observed:
    """The outcomes as one array whose first axis is the unit of observation.

    A second axis has the coordinate ``response``. ``columns`` gives the response, or without that axis the array, that
    a user's column stands for.
    """

    name: str
    values: Floats
    coordinates: Mapping[str, Sequence[Hashable]]
    columns: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Specification(ABC):
    """A likelihood on some rows, with its predictors and its priors. A variant is another specification."""

    source: Source
    rows: FittedRows
    layout: Layout
    loglik: LogLikelihood
    blocks: Sequence[ParameterBlock]
    #: Maps from the coefficients to the vector in which the design is linear.
    transforms: Sequence[Transform] = field(default=(), kw_only=True)
    integrator: Integrator[Any] = field(default_factory=NoIntegrator, kw_only=True)
    sampling: SamplingDesign | None = field(default=None, kw_only=True)

    #: Whether the rows may be a Dask table's.
    takes_partitions: ClassVar[bool] = False
    #: What it means here when the likelihood keeps rising along a coefficient.
    unbounded_cause: ClassVar[str]
    #: For the sampler's coordinates: see `Shrunk.pseudo_data`. More gives fewer divergences, and slower mixing.
    least_information: ClassVar[float] = 0.0

    @classmethod
    @abstractmethod
    def of(cls, source: Source) -> Self:
        """Read and check what the user gave."""

    @classmethod
    def noting(cls, source: Source) -> Self:
        """Give `of`, and keep its warnings for the summary."""
        with passed_on(DataWarning) as doubts:
            built = cls.of(source)
        return replace(built, source=replace(built.source, warnings=list(dict.fromkeys(doubts))))

    @property
    @abstractmethod
    def headline(self) -> list[str]:
        """A title, then a line for each equation."""

    @property
    @abstractmethod
    def observed(self) -> Observed:
        """The outcomes."""

    @abstractmethod
    def modelled(self) -> pd.DataFrame:
        """Give what the likelihood is the probability of. Fits can be compared if this is the same."""

    @abstractmethod
    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Simulate `observed` anew."""

    @abstractmethod
    def start(self) -> Floats:
        """Give starting values for the coefficients."""

    def linear_objective(self) -> Objective:
        """Give the log-likelihood without group effects, as a function of the transformed vector."""
        return partial(differenced, self.loglik.score)

    @cached_property
    def sparsity(self) -> Sparsity | None:
        """The terms of many levels that `linear_objective` leaves to be eliminated."""
        if not self.independent_rows:
            return None
        barred = np.zeros(len(self.layout), dtype=bool)
        for positions in [*(at for at, _ in self._prior_terms), *(each.positions for each in self.transforms)]:
            barred[positions] = True
        barred[self.bounded] = True
        return find_sparsity(self.layout, self.loglik.design, barred)

    @property
    def bounded(self) -> list[int]:
        """The positions of any terms whose coefficients have bounds."""
        return []

    @property
    def _prior_terms(self) -> list[tuple[Integers, Analytic]]:
        return [term for block in self.blocks for term in block.log_prior_terms()]

    def objective(self) -> Objective:
        """Give that log-likelihood as a function of the coefficients."""
        objective = self.linear_objective()
        for transform in reversed(self.transforms):
            objective = reparametrized(objective, transform.positions, transform.derivatives)
        return objective

    @property
    def independent_rows(self) -> bool:
        """Whether the likelihood is a product over the rows, which can then be tested one by one."""
        return self.takes_partitions

    @property
    def composite(self) -> bool:
        """Whether the model is fitted by pairs, for want of a full likelihood."""
        return False

    @property
    def conditional(self) -> LogLikelihood:
        """The likelihood given any group effects, which are appended to the coefficients."""
        return self.loglik

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self.blocks, self.transforms)

    def marginal(self) -> Laplace | None:
        """Give the log-likelihood with the group effects integrated out, if there are any."""
        return self.integrator.marginal(self.loglik, self._parameters)

    @property
    def prior_blocks(self) -> Sequence[ParameterBlock]:
        """The blocks that carry the priors."""
        return self.blocks

    def fitted_blocks(self, estimate: Estimate) -> Sequence[ParameterBlock]:
        """Give the blocks under whose priors a fit is the mode."""
        return self.prior_blocks

    def pointwise(self, draws: Floats) -> Floats:
        """Give each unit's log-likelihood (columns) under each coefficient vector (rows)."""
        return self.pointwise_of(None)(draws)

    def pointwise_of(self, units: Integers | None) -> Callable[[Floats], Floats]:
        """Make `pointwise` for some units, by default all."""
        loglik = self.conditional if units is None else self.conditional.take(units)
        return lambda draws: loglik.pointwise(transformed(self.transforms, draws))

    def unit_scores(self, coefficients: Floats) -> UnitScores:
        """Give the log-likelihood and score of each independent unit: a row, a subject or a top-level group."""
        self.rows.require_in_memory("each unit's score")
        return self.scoring(coefficients)(self.loglik)

    def scoring(self, coefficients: Floats) -> Scoring:
        """Give the function that scores any rows of this model."""
        return partial(self.integrator.scores, parameters=self._parameters, coefficients=coefficients)

    @property
    def loglik_of(self) -> Builder:
        """Gives the likelihood of a partition's rows, if the rows are independent."""
        raise NotImplementedError

    def variance_of(self, scores: UnitScores) -> Floats:
        """Give the design's variance of some scores' total: with any finite-population correction, and without."""
        assert self.sampling is not None
        return ScoreTotals.of(self.sampling, self.rows.frame, scores).variance(self.sampling)

    @cached_property
    def score_variance(self) -> Callable[[Floats], Floats]:
        """Gives `variance_of` the units' scores at some coefficients."""

        def variance(coefficients: Floats) -> Floats:
            if self.sampling and self.independent_rows:
                return variance_over_rows(
                    self.sampling, self.rows, self.loglik, self.loglik_of, self.scoring(coefficients)
                )
            return self.variance_of(self.unit_scores(coefficients))

        return remembering(variance)

    def under_design(self, estimate: Estimate) -> Estimate:
        """Add the sandwich covariance, if there is a sampling design."""
        if self.sampling is None:
            return estimate
        point = estimate.coefficients
        priors = sum_of_terms(self._prior_terms)(point)
        smoothing = estimate.smoothing_parameters @ self.layout.penalties
        return with_sandwich(estimate, self.sampling, self.score_variance(point), smoothing, -priors.hessian)

    def fingerprint(self, vector: Floats) -> Floats:
        """Give numbers that show whether a rebuilt model gives a coefficient vector the same meaning."""
        with np.errstate(all="ignore"):
            return self.pointwise(vector[None])

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """Give the (equation, term) of each reported coefficient, and the function that computes them."""
        labels, matrix = self.layout.natural()
        return labels, lambda coefficients: matrix @ coefficients[: len(self.layout)]

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        """Give the coordinates in which the posterior around an estimate is nearer to normal."""
        return ()

    def explain(self, estimate: Estimate) -> list[str]:
        """Say what is wrong with a fit, if anything."""
        return explain_faults(estimate.faults, self.layout.owners, self.unbounded_cause, self.rows.frame)

    def problem(self) -> Problem:
        """Set up the maximization under the blocks' priors."""
        self._check_size()
        log_prior = sum_of_terms(terms, self.sparsity) if (terms := self._prior_terms) else None
        unbounded = np.full(len(self.layout), np.inf)
        problem = Problem(
            self.objective(), self.layout.penalties, -unbounded, unbounded, log_prior, sparsity=self.sparsity
        )
        return (
            replace(problem, score_variance=lambda point: self.score_variance(point)[1]) if self.sampling else problem
        )

    def _check_size(self) -> None:
        in_groups = "Many groups belong in a bracket such as (1 | g) of Multilevel or Survival."
        if self.sampling:
            require_dense(len(self.layout), "a sampling design", in_groups)
        dense = len(self.sparsity.dense if self.sparsity else self.layout)
        require_dense(dense, "beside the terms of one factor, whose levels have no stated prior, a model", in_groups)

    def with_options(self, options: Arguments) -> Self:
        """Take on the arguments of ``fit()`` that say how the likelihood is computed."""
        return self

    def smoothing_rule(self, smoothing: SmoothingOption) -> Smoothing:
        """Read ``smoothing=``."""
        return read_smoothing(smoothing, self.layout, self.blocks)

    def maximize(self, rule: Smoothing) -> tuple[Self, Estimate]:
        """Fit under the blocks' priors. The specification that comes back has whatever else the fit chose."""
        return self, self.integrator.maximize(self.loglik, self._parameters, self.problem(), self.start(), rule)

    def fit(self, smoothing: SmoothingOption) -> tuple[Self, Estimate]:
        """Fit under the stated priors alone. Give also the specification whose posterior mode that is."""
        rule = self.smoothing_rule(smoothing)
        with serial_blas():
            chosen, estimate = self.as_fitted(np.ones(len(rule.fixed))).maximize(rule)
            estimate = chosen.under_design(estimate)
        method = estimate.method or f"{'Penalized' if len(rule.fixed) else 'Maximum'} likelihood"
        return chosen.as_fitted(estimate.smoothing_parameters), replace(estimate, method=method + rule.note)

    def as_fitted(self, smoothing_parameters: Floats) -> Self:
        """Keep only the stated priors, and hold the smoothing parameters at these values."""
        return replace(self, blocks=[block.as_fitted(smoothing_parameters) for block in self.blocks])

    def as_sampled(self, smoothing: SmoothingOption) -> Self:
        """Give the Bayesian model, with any smoothing parameters held at those of a fit."""
        self.rows.require_in_memory("the Bayesian model")
        require_dense(len(self.layout), "the Bayesian model", "Use fit(), or a bracket such as (1 | g) of Multilevel.")
        if smoothing is None:
            return self
        return replace(self, blocks=held_smoothing(self.blocks, self.fit(smoothing)[1].smoothing_parameters))

    def posterior_mode(self) -> Estimate:
        """Locate the posterior, for the sampler's coordinates."""
        return fit_penalized(self.problem(), self.start(), smoothing_at_mode(self.layout, self.blocks))

    def reweighted(self, weights: Floats) -> Self:
        """Give the units other frequencies for fitting, leaving out those with none. Each basis stays as it is."""
        kept = np.flatnonzero(weights)
        rows = self.rows
        if self.sampling or self.independent_rows:
            rows = replace(rows, frame=rows.frame.iloc[kept], weights=weights[kept])
        return replace(self, rows=rows, loglik=self.loglik.reweighted(weights).take(kept))

    def held_out_loglik(self, part: Self, estimate: Estimate) -> float:
        """Give the log-likelihood of what a fit to a `reweighted` part left out, given what it used."""
        return float(self.pointwise(estimate.coefficients[None]).sum()) - estimate.loglik

    def rebuilt(self, data: Table | None = None, **changes: object) -> Self:
        """Describe the same model on other rows, by default those fitted, or with other arguments."""
        if data is not None:
            return self._on(data, changes, {})
        if "survey" in changes:  # Rows that were not fitted belong to the new design too.
            return self._on(self.source.table, changes, {})
        return self.on_fitted_rows(self.fitted_table(), **changes)

    def on_fitted_rows(self, table: pd.DataFrame, **changes: object) -> Self:
        """Rebuild on the fitted rows, perhaps with further columns. A survey keeps the units that have none of them."""
        return self._on(table, changes, {name: x for name, x in self.source.learned.items() if name == "strata"})

    def _on(self, table: Table, changes: Arguments, learned: dict[str, object]) -> Self:
        with collected(DataWarning):  # Building this model has given them.
            source = Source.of(table, {**self.source.arguments, **changes}, partitioned=self.takes_partitions)
            return self.noting(replace(source, formulas=dict(self.source.formulas), learned=learned))

    def fitted_table(self) -> pd.DataFrame:
        """Give the fitted rows with all of the user's columns, those of the model as it read them."""
        self.rows.require_in_memory("this")
        table = self.source.table
        others = table.loc[self.rows.kept, ~table.columns.isin(self.rows.frame.columns)]
        parts = [part.reset_index(drop=True) for part in (self.rows.frame, others)]
        return pd.concat(parts, axis=1).set_axis(self.rows.frame.index)

    def covariates(self, data: Table | None, names: Sequence[str]) -> pd.DataFrame:
        """Take the named columns from new data, or from the fitted rows if there are none."""
        if data is None and names:
            self.rows.require_in_memory("this")
        if data is None and set(names) <= set(self.rows.frame.columns):
            return self.rows.frame[list(dict.fromkeys(names))]
        return select(self.fitted_table() if data is None else as_frame(data), names)
