"""The joint model of several binary responses, and its results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Literal

import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.data.design_columns import Survey
from bayesjoint.errors import InputError
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import Figures, Result, report
from bayesjoint.parameters.choices import Priors
from bayesjoint.reports.binary import BinaryFitted, effects, independence, plots, predictions, profiles, refits
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.binary.specification import BinarySpecification
from bayesjoint.specifications.binary.variants import independent, shared_smoothing, stated_smoothing

type Link = Literal["probit", "logit", "cloglog"]


class JointBinaryResult(Result[BinarySpecification]):
    """The reports of a joint binary model."""

    model: "JointBinary"

    predict = report(predictions.predict)
    simulate = report(predictions.simulate)
    dependence = report(predictions.dependence)
    marginal_effects = report(effects.marginal_effects)
    dependence_curve = report(plots.dependence_curve)
    plot_dependence = report(plots.plot_dependence)
    plot_map = report(plots.plot_map)

    @cached_property
    def naive(self) -> "JointBinaryFit | JointBinaryPosterior":
        """The same equations taken as if each were alone, which ignores confounding and selection."""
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
        outcome: str,
        *,
        effect: effects.Effect = "direct",
        treated: bool = False,
        naive: bool = False,
        data: Table | None = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Estimates:
        """Estimate the average change in the probability of an outcome when a treatment is set to 1 rather than 0.

        The predictors are recomputed from the formulas, so interactions and ``by=`` smooths count.

        Parameters
        ----------
        treatment : str
            A response, or a 0/1 or yes/no covariate.
        outcome : str
            A response.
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
            ``estimate``, ``se``, ``lower`` and ``upper``, named for the kind of effect. With ``by`` or
            ``naive`` it has a row for each level or model.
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
        """
        return self._averaged(partial(effects.prevalence, **arguments_of(locals(), but="naive")), naive, draws)

    def _averaged(self, average: Callable[[BinaryFitted], Estimates], naive: bool, draws: bool) -> Estimates:
        if not naive:
            return average(self._fitted)
        if draws:
            raise InputError("draws=True gives one model's draws. For the other's, call the same method of .naive.")
        found = {"joint": average(self._fitted), "naive": average(self.naive._fitted)}
        if isinstance(found["joint"], pd.Series):
            return pd.DataFrame(found).T.rename_axis("model")
        return pd.concat(found, names=["model"])

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        own = {"dependence": self.dependence(level=level)} if self._fitted.specification.equations.dependence else {}
        return super()._tables(level) | own

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        equations = self._fitted.specification.equations
        structure = equations.structure
        tables = {}
        for outcome in structure.responses if equations.dependence else ():
            with suppress(InputError):  # There is no average where unseen rows lack a covariate.
                for treatment in structure.parents[outcome]:
                    tables[f"direct effect of {treatment} on {outcome}"] = self.ate(treatment, outcome, naive=True)
            with suppress(InputError):
                if structure.selectors[outcome]:
                    tables[f"prevalence of {outcome}"] = self.prevalence(outcome, naive=True)
        return super()._further_tables() | ({"effects": pd.concat(tables, names=["quantity"])} if tables else {})

    def _figures(self) -> Figures:
        columns = self._fitted.specification.equations.dependence_columns
        curves = {f"dependence on {x}": self.plot_dependence(x) for x in columns}
        return super()._figures() | curves


class JointBinaryFit(JointBinaryResult, Fit[BinarySpecification]):
    """The result of ``JointBinary.fit()``."""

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
            return super()._facts()
        return [
            f"Two-stage composite likelihood: {'converged' if self.converged else 'NOT CONVERGED'}",
            "sandwich standard errors; no full likelihood, so no AIC, BIC or NUTS",
        ]


class JointBinaryPosterior(JointBinaryResult, Posterior[BinarySpecification]):
    """The result of ``JointBinary.sample()``."""

    @cached_property
    def problems(self) -> list[str]:
        """What the diagnostics found, and any second mode that chains missed. It is empty if there is nothing."""
        return [*super().problems, *profiles.missed_modes(self._fitted)]


class JointBinary(Model[BinarySpecification, JointBinaryFit, JointBinaryPosterior]):
    """Binary responses with additive predictors, tied together by a copula.

    Each response has P(y = 1) = F(η), and P(all are 1) is the copula at those probabilities (Filippou 2017).
    With probit links and the Gaussian copula this is the multivariate probit model. A response may be a
    covariate in another equation (an endogenous treatment), or decide whether another is seen (selection).

    Parameters
    ----------
    formulas : str or sequence of str
        Such as ``"y ~ x + s(z)"``. An equation is named by its response. Four or more are fitted by pairwise
        composite likelihood.
    data : DataFrame
        Or a Dask DataFrame, for ``fit()``. Rows with a missing value are dropped, with a warning.
    links : {"probit", "logit", "cloglog"} or sequence of them
        One for all equations, or one for each.
    dependence : str or sequence of str, optional
        A right-hand side such as ``"~ x + s(z)"`` for the copula's parameters, or one for each in the order
        (1,2), (1,3), (2,3). By default they are constant.
    copula : str
        ``"gaussian"``, ``"student_t"`` or ``"student_t(df)"``, ``"clayton"``, ``"frank"``, ``"gumbel"``, ``"joe"``,
        or ``"independent"`` to fit the equations as if each were alone. Two equations also take rotations such
        as ``"clayton_90"``. Three take ``"nested_clayton(y1, y2)"`` and the like, and
        ``"pair_copula(y1, clayton, frank, gaussian)"``.
    observed_if : dict, optional
        ``{"y2": ["y1"]}`` says that y2 is seen only where y1 is 1. Elsewhere it may be blank or 0.
    correlation_prior : {"ridge", "lasso", "adaptive_lasso"}, optional
        Shrink the correlations towards zero, with a strength chosen by AIC. ``"adaptive_lasso(2)"`` sets the
        exponent of the weights.
    weights : str, optional
        A column of frequency weights: a weight of 2 counts as the row twice.
    neighbors : dict, optional
        For each column in an ``s(column, bs="mrf")``: a dict of lists, a list of pairs, or GeoJSON polygons.
    priors : dict, optional
        Priors by term, such as ``{"y: x": "normal(0, 1)"}``. Print the model to see those in force.
    robust : bool
        Give sandwich standard errors, which hold if the likelihood is wrong but the rows are independent.
    cluster : str or pair of str, optional
        A column within whose levels the rows may be dependent, or two columns for two-way clustering.
    survey : dict, optional
        A design, by the columns of any of ``"weights"``, ``"strata"``, ``"cluster"`` (the primary units), ``"fpc"``
        (the number of those in the stratum's population) and ``"subset"`` (1 for the rows to fit).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> births = bj.datasets.load("births")
    >>> fit = bj.JointBinary(["low_weight ~ smoker + s(gained)", "preterm ~ smoker"], births).fit()
    >>> round(float(fit.dependence()["estimate"].iloc[0]), 1)
    0.8
    """

    _specification_type = BinarySpecification
    _fit_type = JointBinaryFit
    _posterior_type = JointBinaryPosterior

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Table,
        *,
        links: Link | Sequence[Link] = "probit",
        dependence: str | Sequence[str] | None = None,
        copula: str = "gaussian",
        observed_if: Mapping[str, Sequence[str]] | None = None,
        correlation_prior: str | None = None,
        weights: str | None = None,
        neighbors: Mapping[str, object] | None = None,
        priors: Priors | None = None,
        robust: bool = False,
        cluster: str | Sequence[str] | None = None,
        survey: Survey | None = None,
    ) -> None:
        super().__init__(data, arguments_of(locals()))
