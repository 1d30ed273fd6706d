"""The survival model, with an optional equation for the censoring, and its results."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from itertools import product
from typing import Literal

import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.data.design_columns import Survey
from bayesjoint.errors import InputError
from bayesjoint.likelihoods.survival import SurvivalLink
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.comparison import compare
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import Figures, Result, report
from bayesjoint.parameters.choices import Priors
from bayesjoint.reports.survival import plots, predictions
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.survival.specification import SurvivalSpecification


class SurvivalResult(Result[SurvivalSpecification]):
    """The reports of a survival model."""

    model: "Survival"

    predict = report(predictions.predict)
    average = report(predictions.average)
    simulate = report(predictions.simulate)
    residuals = report(predictions.residuals)
    plot_survival = report(plots.plot_survival)
    plot_residuals = report(plots.plot_residuals)

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"survival": self.average()}

    def _figures(self) -> Figures:
        return super()._figures() | {"survival": self.plot_survival(), "residuals": self.plot_residuals()}


class SurvivalFit(SurvivalResult, Fit[SurvivalSpecification]):
    """The result of ``Survival.fit()``."""


class SurvivalPosterior(SurvivalResult, Posterior[SurvivalSpecification]):
    """The result of ``Survival.sample()``."""


class Survival(Model[SurvivalSpecification, SurvivalFit, SurvivalPosterior]):
    """Right-censored times with g(S(t | x)) = baseline(t) + additive terms.

    The censoring time can have an equation of the same form. It is informative when the two share terms,
    whose effects are then estimated from events and censorings alike.

    Parameters
    ----------
    formula : str
        Such as ``"time ~ x + s(z)"``. The baseline is implicit. Its equation is named ``event``.
    data : DataFrame
        Or a Dask DataFrame, for ``fit()``. Rows with a missing covariate are dropped, with a warning. A missing
        time is an error.
    event : str
        The column that is 1, true or yes for an event, and 0, false or no for a censored row.
    link : {"ph", "po", "probit"}
        Proportional hazards, proportional odds, or probit. A positive coefficient means earlier events.
    baseline : {"spline", "linear"}
        A penalized increasing spline, of a given size with ``"spline(20)"``; or a straight line, which in
        log time gives the Weibull, log-logistic or log-normal model.
    time_scale : {"log", "linear"}
        The baseline's argument.
    censoring : str, optional
        A right-hand side such as ``"~ x + s(z)"`` for the equation named ``censoring``.
    censoring_link : {"ph", "po", "probit"}
        That equation's link.
    shared : sequence of str
        Terms of both equations, as written, that have one set of coefficients.
    administrative : str, optional
        A 0/1 column that flags rows censored by the end of the study. They are censored in both equations.
    entry : str, optional
        A column of the times at which rows came under observation, 0 for those followed from the start.
    weights : str, optional
        A column of frequency weights.
    neighbors, priors : dict, optional
        As for `JointBinary`.
    robust, cluster, survey
        As for `JointBinary`.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> children = bj.datasets.load("pneumonia")
    >>> fit = bj.Survival("chldage ~ nsibs + s(wmonth)", children, event="hospital").fit()
    >>> fit.predict({"nsibs": [0], "wmonth": [0]}, times=[12]).round(2).iloc[0].tolist()
    [0.98]
    """

    _specification_type = SurvivalSpecification
    _fit_type = SurvivalFit
    _posterior_type = SurvivalPosterior
    _target_accept = 0.9  # A hazard rises steeply where a covariate's outlying rows have no events.

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        event: str,
        link: SurvivalLink = "ph",
        baseline: str = "spline",
        time_scale: Literal["log", "linear"] = "log",
        censoring: str | None = None,
        censoring_link: SurvivalLink = "ph",
        shared: Sequence[str] = (),
        administrative: str | None = None,
        entry: str | None = None,
        weights: str | None = None,
        neighbors: Mapping[str, object] | None = None,
        priors: Priors | None = None,
        robust: bool = False,
        cluster: str | Sequence[str] | None = None,
        survey: Survey | None = None,
    ) -> None:
        super().__init__(data, arguments_of(locals()))

    def rank(
        self,
        links: Sequence[SurvivalLink] = ("ph", "po", "probit"),
        shared: Sequence[Sequence[str]] | None = None,
        *,
        censoring_links: Sequence[SurvivalLink] | None = None,
        smoothing: SmoothingOption = None,
        folds: int | None = 5,
        random_seed: int = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Fit this model with each combination of links and shared terms, and compare the fits.

        Parameters
        ----------
        links : sequence of str
            The links to try for the event.
        shared : sequence of sequences of str, optional
            The sets of shared terms to try, such as ``[[], ["x"], ["x", "s(z)"]]``. By default none, and the
            model's own.
        censoring_links : sequence of str, optional
            The links to try for the censoring. By default the model's own.
        smoothing : {"aic", "reml"} or dict, optional
            As for ``fit()``.
        folds, random_seed, executor
            As for `compare`.

        Returns
        -------
        DataFrame
            The table of `compare`, indexed by (link, censoring_link, shared), the lowest AIC first.
        """
        if isinstance(links, str) or isinstance(censoring_links, str) or any(isinstance(x, str) for x in shared or ()):
            raise InputError("give lists of links, and shared as a list of lists such as [[], ['x']].")
        sets = dict.fromkeys(map(tuple, [(), self._specification.shared] if shared is None else shared))
        others = censoring_links or [self._specification.source.arguments["censoring_link"]]
        fits = {}
        for link, other, terms in product(links, others, sets):
            model = self.rebuilt(link=link, censoring_link=other, shared=terms)
            fits[link, other, " + ".join(terms) or "none"] = model.fit(smoothing)
        table = compare(fits, folds=folds, random_seed=random_seed, executor=executor)
        return table.rename_axis(["link", "censoring_link", "shared"])
