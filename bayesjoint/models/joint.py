"""Joint models of several responses under a copula."""

from collections.abc import Mapping, Sequence
from typing import Literal

from bayesjoint.data.columns import Table
from bayesjoint.data.design_columns import Survey
from bayesjoint.families.catalogue import MarginName
from bayesjoint.models.base import Model, arguments_of
from bayesjoint.models.joint_results import JointFit, JointPosterior
from bayesjoint.parameters.choices import Priors
from bayesjoint.specifications.joint.specification import JointSpecification

type Link = Literal["probit", "logit", "cloglog"]
type ByResponse[T] = T | Sequence[T] | Mapping[str, T]


class Joint(Model[JointSpecification, JointFit, JointPosterior]):
    """Responses of any kind with additive predictors, tied together by a copula.

    A response may be a covariate in another equation (endogeneity), or decide whether another is seen (selection).
    With one equation this is a distributional additive model.

    Parameters
    ----------
    formulas : str or sequence of str
        Up to eight, such as ``"y ~ x + s(z)"``. An equation is named by its response.
    data : DataFrame
        Or a Dask DataFrame, for ``fit()``. Rows with a missing value are dropped, with a warning, unless
        ``observed_if`` says that it is not seen.
    families : str, sequence or dict
        One for all equations, or one for each: ``"bernoulli"``, ``"ordinal"``, ``"gaussian"``, ``"lognormal"``,
        ``"gamma"``, ``"beta"``, ``"poisson"`` or ``"negative_binomial"``.
    links : str, sequence or dict, optional
        ``"probit"``, ``"logit"`` or ``"cloglog"`` for a binary, ordinal or beta response. The default is the probit, or
        the logit for beta. Each other family has one link: the identity for the first two, and else the log.
    dispersion : dict, optional
        ``{"y": "~ x"}`` gives a predictor to the log of a response's standard deviation, shape, precision or size.
    censored : dict, optional
        ``{"hours": {"lower": 0}}``, or ``"upper"``, says that a value at the limit means that or beyond (tobit).
    copula : str
        Two equations take any of those of `JointBinary`. More take ``"gaussian"`` or ``"independent"``, unless all
        responses are binary.
    observed_if : dict, optional
        ``{"wage": ["works"]}`` says that wage is seen only where works is 1. Elsewhere it may be blank or 0. A rule
        may give values: ``{"untreated": {"d": 0}, "treated": {"d": 1}}`` is a switching regression.
    dependence, correlation_prior, weights, neighbors, priors, robust, cluster, survey
        As for `JointBinary`.

    Notes
    -----
    With a link g, an additive predictor η and a second parameter σ for each response j::

        g(mean of Yj) = ηj = xβ + Σ s(z)
        P(Y1 ≤ y1, Y2 ≤ y2, ...) = C(F1(y1; η1, σ1), F2(y2; η2, σ2), ...)

    References
    ----------
    Filippou (2017) for the copula and the penalties; Heckman (1979) for selection; Tobin (1958) for limits.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.Joint(
    ...     ["works ~ age + education + young_children + other_income", "wage ~ education + experience"],
    ...     bj.datasets.load("wages"),
    ...     families=["bernoulli", "lognormal"],
    ...     observed_if={"wage": ["works"]},
    ... ).fit()
    >>> round(float(fit.coefficients().loc[("wage", "education"), "estimate"]), 2)
    0.11
    """

    _specification_type = JointSpecification
    _fit_type = JointFit
    _posterior_type = JointPosterior

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Table,
        *,
        families: ByResponse[MarginName],
        links: ByResponse[Link | Literal["identity", "log"] | None] = None,
        dispersion: Mapping[str, str] | None = None,
        censored: Mapping[str, Mapping[Literal["lower", "upper"], float]] | None = None,
        dependence: str | Sequence[str] | None = None,
        copula: str = "gaussian",
        observed_if: Mapping[str, Sequence[str] | Mapping[str, object]] | None = None,
        correlation_prior: str | None = None,
        weights: str | None = None,
        neighbors: Mapping[str, object] | None = None,
        priors: Priors | None = None,
        robust: bool = False,
        cluster: str | Sequence[str] | None = None,
        survey: Survey | None = None,
    ) -> None:
        super().__init__(data, arguments_of(locals()))


class JointBinary(Model[JointSpecification, JointFit, JointPosterior]):
    """Binary responses with additive predictors, tied together by a copula.

    With probit links and the Gaussian copula this is the multivariate probit model. A response may be a
    covariate in another equation (an endogenous treatment), or decide whether another is seen (selection). This is
    `Joint` with Bernoulli families, except that it fits four or more by pairs.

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

    Notes
    -----
    With an inverse link F and a copula C, whose parameter may have a predictor too::

        P(Yj = 1) = F(ηj),  ηj = xβ + Σ s(z)
        P(Y1 = 1, Y2 = 1, ...) = C(F(η1), F(η2), ...)

    References
    ----------
    Filippou (2017); Filippou, Marra and Radice (2017).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> births = bj.datasets.load("births")
    >>> fit = bj.JointBinary(["low_weight ~ smoker + s(gained)", "preterm ~ smoker"], births).fit()
    >>> round(float(fit.dependence()["estimate"].iloc[0]), 1)
    0.8
    """

    _specification_type = JointSpecification
    _fit_type = JointFit
    _posterior_type = JointPosterior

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
