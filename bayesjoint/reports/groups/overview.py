"""What any groups add to a result's summary, its full report and its checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.groups import tables
from bayesjoint.reports.groups.checks import confounded_variances, poor_approximation
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.specifications.groups.covariances import boundary_notes
from bayesjoint.specifications.groups.specification import GroupedSpecification


def with_drawn_effects[S: GroupedSpecification](fitted: Fitted[S]) -> Fitted[S]:
    """Give a fit's draws their group effects, which a posterior's have already."""
    if fitted.chains is not None or not fitted.specification.terms:
        return fitted
    return replace(fitted, complete_draws=tables.WithGroupEffects(fitted))


@dataclass(frozen=True, eq=False)
class GroupOverview:
    """A part of a result. Without groups it adds nothing."""

    fitted: tables.GroupedFitted

    def __bool__(self) -> bool:
        return bool(self.fitted.specification.terms)

    def tables(self, level: float) -> dict[str, pd.DataFrame]:
        """Give those for the summary."""
        reports = (tables.group_sd, tables.group_correlations) if self else ()
        return {report.__name__: report(self.fitted, level=level) for report in reports}

    def further_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """Give those for a full report."""
        return {"group_effects": partial(tables.group_effects, self.fitted)} if self else {}

    def plots(self) -> dict[str, Plot]:
        """Give those for a full report."""
        caption = "Each group's effect, in order of size, with its 95% interval."
        return {"group effects": Plot(partial(tables.plot_group_effects, self.fitted), caption)} if self else {}

    @property
    def boundary(self) -> list[str]:
        """A fit's variances at zero and correlations at ±1, in words."""
        point = self.fitted.estimate.coefficients
        return [note for c in self.fitted.specification.covariances for note in boundary_notes(c, point)]

    @cached_property
    def marginal(self) -> Laplace:
        """The likelihood with the effects integrated out."""
        return self.fitted.specification.integral

    @property
    def is_approximate(self) -> bool:
        """Whether there is such an integral, and it has no closed form."""
        return bool(self) and not self.fitted.specification.loglik.likelihood.quadratic

    @property
    def is_sampled(self) -> bool:
        """Whether a fit estimated it from draws, without bias."""
        integrator = self.fitted.specification.integrator
        return isinstance(integrator, LaplaceIntegrator) and integrator.unbiased

    @cached_property
    def confounded(self) -> list[str]:
        """The variances that the data cannot identify."""
        return confounded_variances(self.fitted.stated) if self else []

    @cached_property
    def inaccuracy(self) -> list[str]:
        """Whether a converged fit's integral is poor."""
        fitted = self.fitted
        is_fit = fitted.chains is None
        if not (is_fit and self.is_approximate) or self.is_sampled or fitted.stated.explain(fitted.estimate):
            return []
        return poor_approximation(fitted.specification, self.marginal, fitted.estimate)

    def checks(self) -> list[str]:
        """Give the doubts. That of the integral rests on the standard errors, which confounding spoils."""
        return self.confounded or self.inaccuracy
