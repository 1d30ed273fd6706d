"""What the description of a model does with the brackets of its formula."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import name_rows
from bayesjoint.errors import InputError, listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.laplace import by_gradient
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.numerics.row_functions import Selection
from bayesjoint.parameters.covariance import Covariance, uncentred
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.clustered_terms import check_terms
from bayesjoint.specifications.groups.covariances import ran_away
from bayesjoint.specifications.groups.sampling import on_whole_groups
from bayesjoint.specifications.smoothing import SmoothingOption, smoothing_at_mode
from bayesjoint.terms.blocks import Indexed, spread
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.grouping import GroupTerm

type Groups = Literal["conditional", "averaged", "zero"]
type NewGroups = Literal["error", "averaged"]
#: The brackets whose effects are averaged over, each with its columns in the rows where they are.
type Unknown = Sequence[tuple[Covariance, Floats]]


def grouped(loglik: LogLikelihood, terms: Sequence[GroupTerm], frame: pd.DataFrame, latent_scale: float) -> GroupedRows:
    """Add the rows' groups to their likelihood."""
    codes = [term.codes(frame) for term in terms]
    matrices = [term.matrix(frame) for term in terms]
    return GroupedRows(loglik.likelihood, loglik.design, loglik.response, loglik.weights, codes, matrices, latent_scale)


def variance_of(unknown: Unknown, coefficients: Floats, rows: Selection) -> Floats:
    """Give the variance (draws, rows) that unknown effects add to a predictor."""
    variance = np.zeros((1, 1))
    for covariance, matrix in unknown:
        factor = covariance.factor(coefficients[:, covariance.positions].T)
        variance = variance + (np.tensordot(matrix[rows], factor, 1) ** 2).sum(axis=1).T
    return variance


@dataclass(frozen=True, eq=False)
class GroupedSpecification(Specification):
    """A model with one of the ``terms`` for each bracket. With none, it is an ordinary specification."""

    terms: Sequence[GroupTerm] = field(default=(), kw_only=True)

    @property
    @abstractmethod
    def grouped_equation(self) -> str:
        """The name of the equation that has the brackets."""

    @property
    def has_own_variance(self) -> bool:
        """Whether the rows have a free variance, for which the groups' can stand in."""
        return False

    @property
    def independent_rows(self) -> bool:
        return not self.terms

    @property
    def grouped_rows(self) -> GroupedRows:
        """The likelihood, if there are brackets."""
        assert isinstance(self.loglik, GroupedRows)
        return self.loglik

    @property
    def integral(self) -> Laplace:
        """The `marginal` likelihood, if there are brackets."""
        marginal = self.marginal()
        assert marginal is not None
        return marginal

    @property
    def covariances(self) -> list[Covariance]:
        """Each bracket's covariance, in the formula's order."""
        return [block for block in self.blocks if isinstance(block, Covariance)]

    @property
    def groups_line(self) -> str:
        """A headline's line on the groups."""
        return "  groups: " + ", ".join(dict.fromkeys(f"{len(term.levels):,} of {term.group}" for term in self.terms))

    def with_design(self) -> Self:
        """Take on any sampling design, whose units are the top-level groups if there are such."""
        if (columns := self.source.design_columns) is None:
            return self
        units = self.integral.units if self.terms else None
        if units is not None:
            columns = on_whole_groups(columns, self.rows, self.terms, units)
        count = self.rows.counts.weight if units is None else int(units.max()) + 1
        sampling = self.source.sampling_design(columns, self.rows, count)
        check_terms(self.layout, self.rows, sampling, units)
        if units is None or columns.weights is None:
            return replace(self, sampling=sampling)
        weights = self.rows.weights
        loglik = replace(
            self.grouped_rows, weights=0 * weights + 1, survey_weights=weights if np.ptp(weights) else None
        )
        return replace(self, loglik=loglik, sampling=sampling)

    def _effect_columns(self, bracket: int, codes: Integers, matrix: Floats) -> Columns:
        """Give a bracket's part of the predictor, for a vector that has the effects appended."""
        effects = self.covariances[bracket].effects
        pieces = [(Indexed(None, len(effects), codes, x.copy()), at) for x, at in zip(matrix.T, effects.T, strict=True)]
        return Columns(tuple(pieces), np.zeros(len(codes)))

    def with_fitted_effects(self, columns: Columns) -> Columns:
        """Add their groups' effects to a predictor on the fitted rows."""
        rows = self.grouped_rows
        return sum(map(self._effect_columns, range(len(self.terms)), rows.codes, rows.matrices), columns)

    def group_columns(self, groups: Groups) -> list[str]:
        """List the columns that the brackets need for a prediction."""
        calls = [] if groups == "zero" else [term.call for term in self.terms]
        return [name for call in calls for name in (call.columns if groups == "conditional" else call.formula.columns)]

    def with_effects(
        self, columns: Columns, frame: pd.DataFrame, groups: Groups, new_groups: NewGroups | None = None
    ) -> tuple[Columns, Unknown]:
        """Add the known effects to a predictor on some rows, and list the others. An incomplete row gets NaN."""
        known = frame[self.group_columns(groups)].notna().all(axis=1).to_numpy() & ~np.isnan(columns.offset)
        columns = replace(columns, offset=np.where(known, columns.offset, np.nan))
        complete = frame[known]
        unknown = []
        for bracket, term in enumerate(self.terms if groups != "zero" and known.any() else ()):
            matrix = term.matrix(complete)
            new = np.ones(len(complete), dtype=bool)
            if groups == "conditional":
                codes = term.codes(complete)
                new = codes < 0
                if new.any() and new_groups != "averaged":
                    _refuse_new_levels(complete[list(term.call.factor)], new, "new_groups" if new_groups else "groups")
                columns += self._effect_columns(bracket, np.maximum(codes, 0), matrix * ~new[:, None]).spread(known)
            if new.any():
                unknown.append((self.covariances[bracket], spread(matrix * new[:, None], known)))
        return columns, unknown

    def new_effects(self, frame: pd.DataFrame, vector: Floats, rng: np.random.Generator) -> Floats:
        """Draw effects for the groups that some rows form, and give what they add to each row's predictor."""
        total = np.zeros(len(frame))
        for term, covariance in zip(self.terms, self.covariances, strict=True):
            codes = term.own_codes(frame)
            factor = covariance.factor(vector[covariance.positions, None])[..., 0]
            effects = rng.normal(size=(codes.max() + 1, factor.shape[1])) @ factor.T
            total += (term.matrix(frame) * effects[codes]).sum(axis=1)
        return total

    @cached_property
    def conditional(self) -> LogLikelihood:
        entered = self.loglik.likelihood.entered if self.terms else ()
        predictors = enumerate(self.loglik.design.predictors)
        return replace(
            self.loglik, design=Design([self.with_fitted_effects(x) if k in entered else x for k, x in predictors])
        )

    def held_out_loglik(self, part: Self, estimate: Estimate) -> float:
        if not self.terms:
            return super().held_out_loglik(part, estimate)
        whole = replace(part, loglik=self.loglik)
        return whole.integral(estimate.coefficients)[0] - part.integral(estimate.coefficients)[0]

    def unbounded(self, estimate: Estimate) -> list[Covariance]:
        """Find the brackets whose likelihood keeps rising with their variance."""
        return [covariance for covariance in self.covariances if ran_away(covariance, estimate)]

    def explain(self, estimate: Estimate) -> list[str]:
        faults = estimate.faults.copy()
        messages = []
        for covariance in self.unbounded(estimate):
            faults[covariance.positions] = Fault.NONE
            messages.append(
                f"The variance by {covariance.group} grows without bound or has no estimate, as when each group has one"
                " outcome throughout. State a prior such as priors={'sd': 'half_normal(2)'}, or use sample()."
            )
        return messages + super().explain(replace(estimate, faults=faults))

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

        if not self.terms:
            return super().posterior_mode()
        tilted = self._with_covariances(inside)
        return by_gradient(tilted.problem(), self.start(), smoothing_at_mode(self.layout, self.blocks), tilted.integral)

    def normalizing_transforms(self, estimate: Estimate) -> Sequence[Reparametrization]:
        """Draw each diagonal entry on a scale that is linear near zero and logarithmic far from it."""
        if not self.terms:
            return []
        at = np.unique(np.concatenate([c.positions[np.diag(c.places)] for c in self.covariances]))
        bend = ndtri(0.975) * np.sqrt(np.diag(estimate.interval_covariance)[at, None]) + 1e-12
        return [Reparametrization(at, lambda values: np.arcsinh(values / bend), lambda values: bend * np.sinh(values))]


def _refuse_new_levels(factor: pd.DataFrame, new: Mask, argument: str) -> None:
    levels = listing(":".join(map(str, row)) for row in factor[new].drop_duplicates().itertuples(index=False))
    raise InputError(
        f"{':'.join(factor)!r} has levels that the fit did not see: {levels} in {name_rows(factor, new)}."
        f" Pass {argument}='averaged' to average over their effects."
    )
