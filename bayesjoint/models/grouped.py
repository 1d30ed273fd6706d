"""What the results of models with brackets share."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.models.fit import Fit
from bayesjoint.models.result import Figures, Result, report
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.groups import tables
from bayesjoint.reports.groups.checks import confounded_variances, poor_approximation
from bayesjoint.specifications.groups.covariances import boundary_notes
from bayesjoint.specifications.groups.specification import GroupedSpecification


class GroupedResult[S: GroupedSpecification](Result[S]):
    """The reports on the groups, if there are any."""

    group_sd = report(tables.group_sd)
    group_correlations = report(tables.group_correlations)
    group_effects = report(tables.group_effects)
    plot_group_effects = report(tables.plot_group_effects)

    @property
    def _has_groups(self) -> bool:
        return bool(self._fitted.specification.terms)

    @cached_property
    def _confounded(self) -> list[str]:
        return confounded_variances(self._fitted.stated) if self._has_groups else []

    def _checks(self) -> list[str]:
        return self._confounded + super()._checks()

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        found = super()._tables(level)
        if self._has_groups:
            found |= {
                "group_sd": self.group_sd(level=level),
                "group_correlations": self.group_correlations(level=level),
            }
        return found

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | ({"group_effects": self.group_effects()} if self._has_groups else {})

    def _figures(self) -> Figures:
        return super()._figures() | ({"group effects": self.plot_group_effects()} if self._has_groups else {})


class GroupedFit[S: GroupedSpecification](GroupedResult[S], Fit[S]):
    """A maximum of the likelihood with any group effects integrated out."""

    def __init__(self, model: object, fitted: Fitted[S]) -> None:
        self._with_effects = tables.WithGroupEffects(fitted)
        super().__init__(
            model, replace(fitted, complete_draws=self._with_effects) if fitted.specification.terms else fitted
        )

    @property
    def boundary(self) -> list[str]:
        """The parameters that are estimated at a limit, such as a variance of zero, in words."""
        point = self._fitted.estimate.coefficients
        return [note for c in self._fitted.specification.covariances for note in boundary_notes(c, point)]

    @cached_property
    def _marginal(self) -> Laplace:
        return self._fitted.specification.integral

    @property
    def _is_approximate(self) -> bool:
        return self._has_groups and not self._fitted.specification.loglik.likelihood.quadratic

    @property
    def _is_sampled(self) -> bool:
        integrator = self._fitted.specification.integrator
        return isinstance(integrator, LaplaceIntegrator) and integrator.unbiased

    @cached_property
    def _inaccuracy(self) -> list[str]:
        if not self._is_approximate or self._is_sampled or not self.converged:
            return []
        return poor_approximation(self._fitted.specification, self._marginal, self._fitted.estimate)

    def _checks(self) -> list[str]:
        return super()._checks() or self._inaccuracy  # That check rests on the standard errors.

    def _total_logliks(self, draws: Floats) -> Floats:
        marginal = self._fitted.specification.marginal()
        return np.array([marginal(draw)[0] for draw in draws]) if marginal else super()._total_logliks(draws)

    def _facts(self) -> list[str]:
        return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]
