"""The generalized linear or additive model with group effects, and its results."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal

import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.data.design_columns import Survey
from bayesjoint.estimation.integrators.catalogue import Method
from bayesjoint.estimation.linear_mixed import LinearMixed
from bayesjoint.families.catalogue import FamilyName
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.models.result import FurtherTables, Plots, Result, Tables, report
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.choices import Priors
from bayesjoint.progress import shown
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.groups import tables
from bayesjoint.reports.groups.overview import GroupOverview, with_drawn_effects
from bayesjoint.reports.multilevel import parameters, predictions, residuals
from bayesjoint.reports.multilevel.counts import count_checks
from bayesjoint.reports.multilevel.icc import icc
from bayesjoint.reports.multilevel.marginal_effects import marginal_effects
from bayesjoint.reports.multilevel.restricted import LinearMixedModel, between_group_p_values
from bayesjoint.reports.multilevel.satterthwaite import Satterthwaite
from bayesjoint.reports.plots.residuals import CAPTION
from bayesjoint.reports.terms import curves
from bayesjoint.reports.writeup.pictures import Plot
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.terms.layout import Placed


class MultilevelResult(Result[MultilevelSpecification]):
    """The reports of a multilevel model."""

    model: "Multilevel"
    _leading = ("group_sd", "group_correlations", "icc")

    def __init__(self, model: object, fitted: Fitted[MultilevelSpecification]) -> None:
        super().__init__(model, with_drawn_effects(fitted))
        self._groups = GroupOverview(self._fitted)

    group_sd = report(tables.group_sd)
    group_correlations = report(tables.group_correlations)
    group_effects = report(tables.group_effects)
    plot_group_effects = report(tables.plot_group_effects)
    predict = report(predictions.predict)
    simulate = report(predictions.simulate)
    icc = report(icc)
    dispersion = report(parameters.dispersion)
    marginal_effects = report(marginal_effects)
    plot_residuals = report(residuals.plot_residuals)
    residuals = report(residuals.residuals)

    def _count_checks(self) -> list[str]:
        if self._fitted.stated.sampling:  # The sandwich allows for it.
            return []
        return count_checks(self._fitted.stated, self._groups.marginal, self._fitted.estimate)

    def _parameters(self, level: float) -> Tables:
        has_further = len(self._fitted.specification.equations.formulas) > 1
        return self._groups.tables(level) | ({"dispersion": self.dispersion(level=level)} if has_further else {})

    def _findings(self, level: float, notes: list[str]) -> Tables:
        return {"icc": self.icc(level=level)}

    def _further_tables(self) -> FurtherTables:
        return super()._further_tables() | self._groups.further_tables()

    def _plots(self) -> Plots:
        return super()._plots() | self._groups.plots() | {"residuals": Plot(self.plot_residuals, CAPTION)}


class MultilevelFit(MultilevelResult, Fit[MultilevelSpecification]):
    """The result of ``Multilevel.fit()``."""

    @property
    def trace(self) -> pd.DataFrame | None:
        """For the cross-entropy method, a row for each ``search`` and ``iteration``.

        It has the elite's ``level``, the ``best`` score, the largest sampling ``spread`` as a share of the first, and
        ``geweke_p``.
        """
        return self._fitted.estimate.trace

    @property
    def boundary(self) -> list[str]:
        """The parameters at a limit, in words: variances, correlations, dispersion, extra zeros and categories."""
        return self._groups.boundary + parameters.limits_reached(self._fitted)

    @shown("Computing coefficients()")
    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parametric terms, with an ordinal response's cut points.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and the Wald ``p_value``, indexed by (equation, term). A normal
            response's are from t distributions with Satterthwaite's ``df``, unless it has a sampling design. A term
            that runs to a limit has no error.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> sleep = bj.datasets.load("sleep")
        >>> fit = bj.Multilevel("Reaction ~ Days + (Days | Subject)", sleep, family="gaussian").fit()
        >>> fit.coefficients().loc[("Reaction", "Days"), ["estimate", "df"]].round(1).tolist()
        [10.5, 17.0]
        """
        return parameters.coefficients(self._fitted, self._satterthwaite, level)

    @cached_property
    def _satterthwaite(self) -> Satterthwaite | None:
        specification = self._fitted.specification
        marginal = self._groups.marginal
        if not isinstance(marginal, LinearMixed) or specification.sampling or not self.converged:
            return None
        estimate = self._fitted.estimate
        return Satterthwaite(marginal, estimate, specification.problem().prior_precision(estimate))

    def _checks(self) -> list[str]:
        is_sound = self.converged and not self._groups.confounded
        return self._groups.checks() + super()._checks() + (self._count_checks() if is_sound else [])

    def _facts(self) -> list[str]:
        return super()._facts() + [f"At the boundary: {note}" for note in self.boundary]

    def _smooth_p_values(self) -> dict[Placed, float]:
        found = super()._smooth_p_values()
        if self._satterthwaite:
            found |= {term: self._satterthwaite.adjusted(found[term], term.positions) for term in self._curves_of_mean}
        return found | self._between_group_p_values

    @property
    def _curves_of_mean(self) -> list[Placed]:
        specification = self._fitted.specification
        return [term for term in curves(specification.layout) if term.owner == specification.response]

    @cached_property
    def _between_group_p_values(self) -> dict[Placed, float]:
        layout = self._fitted.specification.layout
        if not self._curves_of_mean or not self.converged or self._fitted.specification.sampling:
            return {}
        with serial_blas():
            fixed = layout.positions[self._fitted.specification.response]
            effects = self._fitted.complete_draws
            assert isinstance(effects, tables.WithGroupEffects)
            linear = LinearMixedModel(*effects.conditional, self._fitted.estimate, layout.penalties, fixed)
            return between_group_p_values(linear, self._fitted.smoothing_rule, self._curves_of_mean)

    def _further_tables(self) -> FurtherTables:
        return super()._further_tables() | ({} if self.trace is None else {"trace": self.trace.copy})


class MultilevelPosterior(MultilevelResult, Posterior[MultilevelSpecification]):
    """The result of ``Multilevel.sample()``."""

    def _checks(self) -> list[str]:
        return self._groups.checks() + super()._checks() + self._count_checks()


class Multilevel(Model[MultilevelSpecification, MultilevelFit, MultilevelPosterior]):
    """A response with g(mean) = additive terms + normal effects of nested or crossed groups.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + s(z) + (1 + x | school) + (1 | district)"``. ``(x || g)`` has independent effects,
        ``homdiag(x | g)`` gives them one variance, and ``(1 | a/b)`` nests b in a.
    data : DataFrame
        Rows with a missing value are dropped, with a warning.
    family : str
        ``"gaussian"``, ``"lognormal"``, ``"gamma"``, ``"beta"``, ``"bernoulli"``, ``"binomial"``, ``"ordinal"``,
        ``"poisson"`` or ``"negative_binomial"``.
    link : {"logit", "probit", "cloglog", "log", "identity"}, optional
        By default logit for categories and proportions, and log for counts and the gamma family.
    dispersion : str, optional
        A right-hand side such as ``"~ x"`` for the logarithm of the family's standard deviation, shape, precision or
        size. By default that is constant.
    zero_inflation : str, optional
        For counts, a right-hand side for the logit of the chance of an extra zero. ``"~ 1"`` is a constant one.
    trials : str, optional
        For the binomial family, the column of the numbers of trials. The response counts the successes.
    weights : str, optional
        A column of frequency weights: a weight of 2 counts as the row twice in its groups.
    priors, neighbors : dict, optional
        As for `JointBinary`. A group's keys look like ``"school: sd(x)"`` and ``"school: correlation"``.
    robust, cluster, survey
        As for `JointBinary`, with the top-level groups as the units: clusters and strata must hold whole groups,
        and a survey weight must be the same throughout one.

    Notes
    -----
    With a link g, and effects u for each level of each bracket::

        g(mean of Y | u) = xβ + Σ s(z) + Σ w u,  u ~ Normal(0, Σ)

    References
    ----------
    Breslow and Clayton (1993); Bates et al. (2015) for the brackets; Lambert (1992) for extra zeros.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> herds = bj.datasets.load("cbpp")
    >>> fit = bj.Multilevel("incidence ~ C(period) + (1 | herd)", herds, family="binomial", trials="size").fit()
    >>> fit.group_sd()["estimate"].round(2).tolist()
    [0.64]
    """

    _specification_type = MultilevelSpecification
    _fit_type = MultilevelFit
    _posterior_type = MultilevelPosterior

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        family: FamilyName,
        link: Literal["logit", "probit", "cloglog", "log", "identity"] | None = None,
        dispersion: str | None = None,
        zero_inflation: str | None = None,
        trials: str | None = None,
        weights: str | None = None,
        priors: Priors | None = None,
        neighbors: Mapping[str, object] | None = None,
        robust: bool = False,
        cluster: str | Sequence[str] | None = None,
        survey: Survey | None = None,
    ) -> None:
        super().__init__(data, arguments_of(locals()))

    def fit(
        self,
        smoothing: SmoothingOption = None,
        *,
        method: Method = "laplace",
        reml: bool | None = None,
        nodes: int | None = None,
        cross_entropy: Mapping[str, object] | None = None,
        random_seed: int = 0,
    ) -> MultilevelFit:
        """Maximize the likelihood with the group effects integrated out.

        Parameters
        ----------
        smoothing : {"aic", "reml"} or dict, optional
            As for `JointBinary.fit`. Under ``reml`` the default is ``"reml"``.
        method : {"laplace", "quadrature", "cross_entropy"}
            Laplace's approximation; adaptive Gauss-Hermite quadrature, for one grouping factor; or a random
            search, for one factor or two nested ones. For a normal response the first two are the same exact integral.
        reml : bool, optional
            Whether to estimate a Gaussian or lognormal response's variances by restricted maximum likelihood. That is
            the default for those, except under survey weights. Set it to False to compare fixed effects.
        nodes : int, optional
            For quadrature, the nodes along each effect: by default 25, 11, 7 or 5 for one, two, three or more.
        cross_entropy : dict, optional
            Settings of that method, such as ``{"score": "single_draw", "candidates": 2000}``.
        random_seed : int
            The seed of that method.

        Returns
        -------
        MultilevelFit
            A parameter at its limit, such as a variance of zero, is listed in ``boundary``, and is not a failure.

        Notes
        -----
        The likelihood of the coefficients β and the covariance Σ is an integral over all the effects u::

            L(β, Σ) = ∫ p(y | β, u) Normal(u | 0, Σ) du

        References
        ----------
        Tierney and Kadane (1986); Pinheiro and Chao (2006); Bee, Espa, Giuliani and Santi (2016); Patterson and
        Thompson (1971).

        Examples
        --------
        >>> import bayesjoint as bj
        >>> herds = bj.datasets.load("cbpp")
        >>> model = bj.Multilevel("incidence ~ C(period) + (1 | herd)", herds, family="binomial", trials="size")
        >>> model.fit(method="quadrature").group_sd()["estimate"].round(2).tolist()
        [0.65]
        """
        return self._fit(arguments_of(locals()))
