"""The survival model, with an optional equation for the censoring."""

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
from bayesjoint.models.survival_results import SurvivalFit, SurvivalPosterior
from bayesjoint.parameters.choices import Priors
from bayesjoint.progress import shown
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.survival.specification import SurvivalSpecification


class Survival(Model[SurvivalSpecification, SurvivalFit, SurvivalPosterior]):
    """Censored times with g(S(t | x)) = baseline(t) + additive terms.

    The censoring time can have an equation of the same form. It is informative when the two share terms,
    whose effects are then estimated from events and censorings alike, and dependent when a copula joins them.

    Parameters
    ----------
    formula : str
        Such as ``"time ~ x + s(z)"``. The baseline is implicit. Its equation is named ``event``. A bracket such
        as ``(1 | clinic)`` adds a normal frailty, as in `Multilevel`.
    data : DataFrame
        Or a Dask DataFrame, for ``fit()``. Rows with a missing covariate are dropped, with a warning. A missing
        time is an error.
    event : str
        The column that is 1, true or yes for an event, and 0, false or no for a censored row. Give this or ``upper``.
    upper : str, optional
        A column of upper bounds, for which the response is the lower one. A lower bound of 0 is left censoring, a
        blank upper one right censoring, and equal bounds are an exact time.
    resolution : float, optional
        The step to which times were rounded up: an event at t lies in (t - resolution, t].
    strata : str, optional
        A column, each of whose levels has a baseline of its own.
    time_varying : sequence of str
        Linear or factor terms of the formula, as written, whose effects change smoothly with time.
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
    copula : str, optional
        Such as ``"gaussian"`` or ``"clayton"``, to join the two survival functions. The data say little of its
        parameter: see ``sensitivity()``.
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

    Notes
    -----
    With S the survival function, b an increasing baseline, and g(S) = log(−log S) under proportional hazards::

        g(S(t | x)) = b(log t) + xβ + Σ s(z) + frailty

    References
    ----------
    Dettoni, Marra and Radice (2020); Royston and Parmar (2002) for effects that change with time; Czado and Van
    Keilegom (2023) for the copula.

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
        event: str | None = None,
        upper: str | None = None,
        resolution: float | None = None,
        strata: str | None = None,
        time_varying: Sequence[str] = (),
        link: SurvivalLink = "ph",
        baseline: str = "spline",
        time_scale: Literal["log", "linear"] = "log",
        censoring: str | None = None,
        censoring_link: SurvivalLink = "ph",
        shared: Sequence[str] = (),
        copula: str | None = None,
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

    def fit(
        self,
        smoothing: SmoothingOption = None,
        *,
        method: Literal["laplace", "quadrature"] = "laplace",
        nodes: int | None = None,
    ) -> SurvivalFit:
        """Find the penalized maximum likelihood estimate, with any frailty integrated out.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            As for `JointBinary.fit`. With time-varying effects the default is ``"reml"``.
        method, nodes
            How to integrate a frailty, as for `Multilevel.fit`.

        Returns
        -------
        SurvivalFit
            Check ``converged``; a fit that did not converge also warns, naming the terms at fault.

        Notes
        -----
        A row adds log f(t) for an event at t, log S(t) if it is censored there, and log(S(a) − S(b)) for an event
        between a and b. A delayed entry at e takes away log S(e).

        References
        ----------
        Dettoni, Marra and Radice (2020).

        Examples
        --------
        >>> import bayesjoint as bj
        >>> children = bj.datasets.load("pneumonia")
        >>> fit = bj.Survival("chldage ~ smoke + nsibs", children, event="hospital", resolution=1).fit()
        >>> fit.converged
        True
        """
        return self._fit(arguments_of(locals()))

    @shown("Ranking")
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

        Any frailty is integrated by Laplace's method.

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
        sets = dict.fromkeys(map(tuple, [(), self._specification.equations.shared] if shared is None else shared))
        others = censoring_links or [self._specification.source.arguments["censoring_link"]]
        fits = {}
        for link, other, terms in product(links, others, sets):
            model = self.rebuilt(link=link, censoring_link=other, shared=terms)
            fits[link, other, " + ".join(terms) or "none"] = model.fit(smoothing)
        table = compare(fits, folds=folds, random_seed=random_seed, executor=executor)
        return table.rename_axis(["link", "censoring_link", "shared"])
