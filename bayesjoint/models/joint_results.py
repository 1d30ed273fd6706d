"""The results of `Joint` and of `JointBinary`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.errors import InputError, collected
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import Plots, Result, Tables, report
from bayesjoint.progress import shown
from bayesjoint.reports.joint import (
    JointFitted,
    effects,
    findings,
    independence,
    parameters,
    plots,
    predictions,
    profiles,
    refits,
)
from bayesjoint.reports.joint.marginal_effects import marginal_effects
from bayesjoint.reports.joint.residuals import plot_residuals, residuals
from bayesjoint.reports.plots.residuals import CAPTION
from bayesjoint.reports.tables import Estimates
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.reports.writeup.summary import optional
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.joint.variants import independent, shared_smoothing, stated_smoothing

#: Errors of integration that matter: in a log-likelihood, and in an estimate's standard errors.
_LARGE_ERRORS = (0.5, 0.1)


class JointResult(Result[JointSpecification]):
    """The reports of a joint model."""

    model: "Model[JointSpecification, JointFit, JointPosterior]"

    predict = report(predictions.predict)
    simulate = report(predictions.simulate)
    dependence = report(parameters.dependence)
    dispersion = report(parameters.dispersion)
    residuals = report(residuals)
    plot_residuals = report(plot_residuals)
    marginal_effects = report(marginal_effects)
    dependence_curve = report(plots.dependence_curve)
    plot_dependence = report(plots.plot_dependence)
    plot_map = report(plots.plot_map)

    _leading = ("effects", "averages", "dependence")

    @cached_property
    def naive(self) -> "JointFit | JointPosterior":
        """The same equations taken as if each were alone, which ignores confounding and selection."""
        return self._naive._announced()

    @cached_property
    @collected()
    def _naive(self) -> "JointFit | JointPosterior":
        stated = self._fitted.stated
        model = self.model._of(independent(stated))
        smoothing = self._fitted.options["smoothing"]
        if not isinstance(smoothing, str | None):
            smoothing = shared_smoothing(stated_smoothing(stated, smoothing), model._specification)
        if self._fitted.chains is None:
            return model.fit(smoothing)
        chains, draws = self._fitted.draws.chains.shape[:2]
        return model.sample(draws, chains=chains, random_seed=0, smoothing=smoothing, progressbar=False)

    def ate(
        self,
        treatment: str,
        outcome: effects.Outcome,
        *,
        values: Sequence[object] | None = None,
        effect: effects.Effect = "direct",
        treated: bool = False,
        naive: bool = False,
        data: Table | None = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Estimates:
        """Estimate the average change in an outcome's mean or probability when a treatment is set to 1 rather than 0.

        The predictors are recomputed from the formulas, so interactions and ``by=`` smooths count.

        Parameters
        ----------
        treatment : str
            A response or a covariate.
        outcome : str or dict
            A response, or for switching regimes the one under each treatment: ``{0: "untreated", 1: "treated"}``.
        values : pair, optional
            The baseline and the other value of a treatment that is not 0/1 or yes/no.
        effect : {"direct", "total"}
            The direct effect holds the other responses in the outcome's equation at their observed values.
            The total effect lets them follow the treatment.
        treated : bool
            Average over the treated only. For an endogenous treatment this conditions on their having been
            treated, which says something about their unobserved traits.
        naive : bool
            Add a row for the estimate that ignores the correlations.
        data : DataFrame, optional
            The population. By default the fitted rows, including those whose outcome was not seen. Under a sampling
            design the interval then includes the sampling of their covariates; other rows are taken as fixed.
        weights : str, optional
            A column of survey weights, by default that of ``survey=`` where the rows have it. They multiply the
            model's frequency weights, where the rows have those.
        by : str, optional
            A column within whose levels to average. A response is also conditioned on, as with ``treated``: by the
            treatment, these are the effects in the untreated and in the treated.
        level : float
            The probability in the interval.
        draws : bool
            Give the draws as an ``xarray.DataArray``, which can be added to ``idata.posterior``.

        Returns
        -------
        Series or DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, named for the kind of effect. It has a row for each
            level of ``by``, each model under ``naive``, and each category of an ordinal outcome.

        Notes
        -----
        With m the outcome's mean, or its probability, and weights w::

            ATE = Σ w (m(treatment = 1, x) − m(treatment = 0, x)) / Σ w

        References
        ----------
        Filippou (2017), chapter 4.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> formulas = ["catholic_school ~ catholic_parent + log_income", "graduated ~ catholic_school + log_income"]
        >>> fit = bj.JointBinary(formulas, bj.datasets.load("schools")).fit()
        >>> fit.ate("catholic_school", "graduated", naive=True)["estimate"].round(2).to_dict()
        {'joint': 0.07, 'naive': 0.05}
        """
        return self._averaged(partial(effects.ate, **arguments_of(locals(), but="naive")), naive, draws)

    def prevalence(
        self,
        outcome: str,
        *,
        naive: bool = False,
        data: Table | None = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Estimates:
        """Estimate the share of a population in which a response is 1, whether or not it was seen.

        Parameters
        ----------
        outcome : str
            A response. Any responses in its equation follow their own equations.
        naive, data, weights, by, level, draws
            As for `ate`.

        Returns
        -------
        Series or DataFrame
            As for `ate`.

        Notes
        -----
        Over all rows, with weights w::

            prevalence = Σ w P(Y = 1 | x) / Σ w

        References
        ----------
        Filippou (2017), chapter 4.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary(["low_weight ~ smoker + gained", "preterm ~ smoker"], bj.datasets.load("births")).fit()
        >>> fit.prevalence("preterm", by="smoker")["estimate"].round(2).to_dict()
        {0: 0.12, 1: 0.16}
        """
        margin = self._fitted.specification.equations.margins.get(outcome) if isinstance(outcome, str) else None
        if margin and margin.family.categories is None:
            raise InputError(f"{outcome!r} is not of categories, so it has no prevalence. Use average() for its mean.")
        return self.average(outcome, naive=naive, data=data, weights=weights, by=by, level=level, draws=draws)

    def average(
        self,
        outcome: str,
        *,
        naive: bool = False,
        data: Table | None = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Estimates:
        """Estimate a response's mean in a population, whether or not it was seen. For categories this is `prevalence`.

        Parameters
        ----------
        outcome, naive, data, weights, by, level, draws
            As for `prevalence`.

        Returns
        -------
        Series or DataFrame
            As for `ate`.

        Notes
        -----
        Over all rows, with weights w::

            average = Σ w E(Y | x) / Σ w

        References
        ----------
        Heckman (1979).

        Examples
        --------
        >>> import bayesjoint as bj
        >>> formulas = ["works ~ age + education + young_children + experience", "wage ~ education + experience"]
        >>> arguments = {"families": ["bernoulli", "lognormal"], "observed_if": {"wage": ["works"]}}
        >>> fit = bj.Joint(formulas, bj.datasets.load("wages"), **arguments).fit()
        >>> fit.average("wage", naive=True)["estimate"].round(1).to_dict()
        {'joint': 4.1, 'naive': 4.0}
        """
        return self._averaged(partial(effects.average, **arguments_of(locals(), but="naive")), naive, draws)

    @shown("Averaging")
    def _averaged(self, average: Callable[[JointFitted], Estimates], naive: bool, draws: bool) -> Estimates:
        if not naive:
            return average(self._fitted)
        if draws:
            raise InputError("draws=True gives one model's draws. For the other's, call the same method of .naive.")
        found = {"joint": average(self._fitted), "naive": average(self.naive._fitted)}
        if isinstance(found["joint"], pd.Series):
            return pd.DataFrame(found).T.rename_axis(index="model", columns=found["joint"].name)
        return pd.concat(found, names=["model"])

    @cached_property
    def _integration_error(self) -> tuple[float, float] | None:
        specification = self._fitted.specification
        return specification.integration_error(self._fitted.estimate) if specification.equations.integrated else None

    def _integration_facts(self) -> list[str]:
        told = "integration error: about {:.0e} in the log-likelihood, and {:.0e} standard errors in the estimates"
        return [told.format(*self._integration_error)] if self._integration_error else []

    def _checks(self) -> list[str]:
        if not self._integration_error or np.less(self._integration_error, _LARGE_ERRORS).all():
            return super()._checks()
        doubt = (
            "A finer rule of integration moves the log-likelihood by {:.2g}, and the estimates by up to {:.2g} standard"
            " errors, as under strong correlations or with very rare outcomes. List the rarest discrete responses"
            " first, or fit fewer together, and compare."
        )
        return [*super()._checks(), doubt.format(*self._integration_error)]

    def _parameters(self, level: float) -> Tables:
        equations = self._fitted.specification.equations
        tables = {}
        if any(family.dispersion for family in equations.families):
            tables["dispersion"] = self.dispersion(level=level)
        return tables | ({"dependence": self.dependence(level=level)} if equations.dependence else {})

    def _findings(self, level: float, notes: list[str]) -> Tables:
        equations = self._fitted.specification.equations
        if not equations.dependence:
            return {"averages": findings.averages(self._fitted, level, notes)}
        if not findings.of_structure(equations):
            return {}
        models = {"joint": self._fitted}
        with optional("the naive estimates", notes):
            models["naive"] = self._naive._fitted
        table = findings.effects_table(models, level, notes)
        if len(table) and "naive" in models:
            notes.append("The naive model fits each equation alone, and so ignores confounding and selection.")
            notes += [f"Of the naive model: {problem}" for problem in self._naive.problems]
        return {"effects": table}

    def _plots(self) -> Plots:
        caption = "The dependence along {}, averaged over the other covariates, with 95% intervals."
        found = {
            f"dependence on {name}": Plot(partial(self.plot_dependence, name), caption.format(name), leads=True)
            for name in self._fitted.specification.equations.dependence_columns
        }
        return super()._plots() | found | {"residuals": Plot(self.plot_residuals, CAPTION)}


class JointFit(JointResult, Fit[JointSpecification]):
    """The result of ``fit()``."""

    dependence = report(profiles.fitted_dependence)
    independence_test = report(independence.independence_test)
    sensitivity = report(refits.sensitivity)
    plot_sensitivity = report(refits.plot_sensitivity)

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit is not an ordinary maximum, or not the only one that the data support."""
        return [*self._faults, *profiles.close_maxima(self._fitted)]

    def _facts(self) -> list[str]:
        if not self._fitted.specification.composite:
            return super()._facts() + self._integration_facts()
        return [
            f"Two-stage composite likelihood: {'converged' if self.converged else 'NOT CONVERGED'}",
            "sandwich standard errors; no full likelihood, so no AIC, BIC or NUTS",
        ]


class JointPosterior(JointResult, Posterior[JointSpecification]):
    """The result of ``sample()``."""

    def _facts(self) -> list[str]:
        return super()._facts() + self._integration_facts()

    @cached_property
    def problems(self) -> list[str]:
        """What the diagnostics found, and any second mode that chains missed. It is empty if there is nothing."""
        return [*super().problems, *profiles.missed_modes(self._fitted)]
