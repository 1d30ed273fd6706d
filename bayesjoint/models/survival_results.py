"""The results of a survival model."""

from typing import TYPE_CHECKING

from bayesjoint.errors import DataWarning, warn
from bayesjoint.models.base import Model
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import FurtherTables, Plots, Result, Tables, report
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.groups import tables
from bayesjoint.reports.groups.overview import GroupOverview, with_drawn_effects
from bayesjoint.reports.survival import averages, dependence, plots, predictions, residuals, time_varying
from bayesjoint.reports.survival.times import round_times
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.specifications.survival.specification import SurvivalSpecification

if TYPE_CHECKING:
    from xarray import DataTree


class SurvivalResult(Result[SurvivalSpecification]):
    """The reports of a survival model."""

    model: "Model[SurvivalSpecification, SurvivalFit, SurvivalPosterior]"
    _leading = ("average_survival", "group_sd", "group_correlations", "dependence")

    def __init__(self, model: object, fitted: Fitted[SurvivalSpecification]) -> None:
        super().__init__(model, with_drawn_effects(fitted))
        self._groups = GroupOverview(self._fitted)

    group_sd = report(tables.group_sd)
    group_correlations = report(tables.group_correlations)
    group_effects = report(tables.group_effects)
    plot_group_effects = report(tables.plot_group_effects)
    predict = report(predictions.predict)
    simulate = report(predictions.simulate)
    average = report(averages.average)
    ate = report(averages.ate)
    plot_survival = report(plots.plot_survival)
    plot_residuals = report(residuals.plot_residuals)
    residuals = report(residuals.residuals)
    plot_time_varying = report(time_varying.plot_time_varying)
    time_varying = report(time_varying.time_varying)
    dependence = report(dependence.dependence)

    @property
    def _varies(self) -> bool:
        return bool(self._fitted.specification.equations.varying)

    def _checks(self) -> list[str]:
        return self._groups.checks() + super()._checks() + dependence.weak_identification(self._fitted)

    def _complete(self, tree: "DataTree") -> None:
        super()._complete(tree)  # type: ignore[safe-super]
        if self._fitted.specification.equations.columns.upper and any("predictive" in name for name in tree.children):
            warn(
                "The rows' visits cannot be repeated, so the predictive draws are exact times, and their bounds differ"
                " from the observed ones. Check the fit with plot_survival().",
                DataWarning,
            )

    def _parameters(self, level: float) -> Tables:
        is_dependent = self._fitted.specification.dependence is not None
        return self._groups.tables(level) | ({"dependence": self.dependence(level=level)} if is_dependent else {})

    def _findings(self, level: float, notes: list[str]) -> Tables:
        return {"average_survival": self.average(times=round_times(self._fitted.specification), level=level)}

    def _further_tables(self) -> FurtherTables:
        found = super()._further_tables() | self._groups.further_tables() | {"survival": self.average}
        return found | ({"time_varying": self.time_varying} if self._varies else {})

    def _plots(self) -> Plots:
        curve = "The model's survival curve with its 95% band, over the estimate that needs no model."
        check = "A check of fit. The cumulative hazard of the Cox-Snell residuals should follow the line."
        found = {"survival": Plot(self.plot_survival, curve, leads=True)}
        if self._varies:
            caption = "The coefficients that change with time, with 95% bands. They are not log hazard ratios."
            found["time-varying effects"] = Plot(self.plot_time_varying, caption, leads=True)
        return super()._plots() | self._groups.plots() | found | {"residuals": Plot(self.plot_residuals, check)}


class SurvivalFit(SurvivalResult, Fit[SurvivalSpecification]):
    """The result of ``Survival.fit()``."""

    constancy_test = report(time_varying.constancy_test)
    sensitivity = report(dependence.sensitivity)
    plot_sensitivity = report(dependence.plot_sensitivity)

    @property
    def boundary(self) -> list[str]:
        """The frailty's variances that are estimated at zero, and its correlations at ±1, in words."""
        return self._groups.boundary

    def _facts(self) -> list[str]:
        return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]

    def _tables(self, level: float) -> Tables:
        return super()._tables(level) | ({"constancy_test": self.constancy_test()} if self._varies else {})


class SurvivalPosterior(SurvivalResult, Posterior[SurvivalSpecification]):
    """The result of ``Survival.sample()``."""
