"""The joint model of several binary responses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.copulas.pairwise import Pairwise, refuse
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.models.base import Model, SmoothingOption
from bayesjoint.numerics.links import quantile
from bayesjoint.parameters.blocks import Correlations, ParameterBlock
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import LINK_SCALES, layout_groups
from bayesjoint.reports.binary.refits import JointBinaryFit, JointBinaryPosterior
from bayesjoint.reports.fitted import Chart, Observed
from bayesjoint.specifications.binary import dependence as correlations
from bayesjoint.specifications.binary.composite import two_stage
from bayesjoint.specifications.binary.equations import read_equations
from bayesjoint.specifications.binary.probabilities import Probabilities
from bayesjoint.specifications.binary.profiles import searched
from bayesjoint.specifications.binary.shrinkage import Shrinkage, solve_with_kinks
from bayesjoint.specifications.smoothing import guiding_smoothing
from bayesjoint.terms.parametric import INTERCEPT

if TYPE_CHECKING:
    from bayesjoint.bayes.graph import Graph


class JointBinary(Model[JointBinaryFit, JointBinaryPosterior]):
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

    Examples
    --------
    >>> import bayesjoint as bj
    >>> births = bj.datasets.load("births")
    >>> fit = bj.JointBinary(["low_weight ~ smoker + s(gained)", "preterm ~ smoker"], births).fit()
    >>> round(float(fit.dependence()["estimate"].iloc[0]), 1)
    0.8
    """

    _fit_type, _posterior_type, independent_rows = JointBinaryFit, JointBinaryPosterior, True

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Any,
        *,
        links: str | Sequence[str] = "probit",
        dependence: str | Sequence[str] | None = None,
        copula: str = "gaussian",
        observed_if: Mapping[str, Sequence[str]] | None = None,
        correlation_prior: str | None = None,
        weights: str | None = None,
        neighbors: Mapping[str, Any] | None = None,
        priors: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            data,
            formulas=formulas,
            links=links,
            dependence=dependence,
            copula=copula,
            observed_if=observed_if,
            correlation_prior=correlation_prior,
            weights=weights,
            neighbors=neighbors,
            priors=priors,
        )
        self.equations = equations = read_equations(
            formulas, links, dependence, copula, observed_if, self.known_columns
        )
        self.structure, self.copula = equations.structure, equations.copula
        self.composite = isinstance(self.copula, Pairwise)
        responses = self.structure.responses
        self.rows = self.read_rows(partial(equations.rows_of, weights), responses)
        for name in responses:
            _check_varies(name, self.rows.frame[name].dropna().to_numpy())
        self.layout, design = self.assemble(equations.formulas, equations.rules)
        self.chunk_of = partial(equations.chunk_of, self.layout)
        self.chunk = equations.chunk_of(self.layout, self.rows, design)
        self.hidden_equations = equations.dependence if dependence is None else ()
        choices = Choices(priors, self.layout.spell)
        own = correlations.groups(self.layout, equations, choices)
        self._searched = searched(self.layout, equations)
        self._shrinkage = Shrinkage.read(correlation_prior, own)
        units = {name: unit for name, (unit, _) in zip(equations.dependence, self.copula.scales, strict=True)}
        units |= {name: LINK_SCALES[link] for name, link in zip(responses, equations.links, strict=True)}
        taken = [position for group in own for position in group.positions]
        self.groups = [*layout_groups(self.layout, choices, units, skip=taken), *own]
        choices.check_all_used()
        if equations.dependence:
            self.structure.warn_without_instruments(equations.covariates)

    @property
    def headline(self) -> list[str]:
        kinds = {1: "Binary model", 2: "Bivariate binary model", 3: "Trivariate binary model"}
        kind = kinds.get(len(self.structure.responses), "Multivariate binary model")
        title = f"{kind}, {self.copula.label}" if len(self.structure.responses) > 1 else kind
        title += f", {self._shrinkage.kind.replace('_', ' ')} on the correlations" if self._shrinkage else ""
        return [title, *self.equations.describe(self.hidden_equations)]

    @property
    def observed(self) -> Observed:
        """The responses, with -1 where one is not seen."""
        values = self.rows.frame[self.structure.responses].fillna(-1).to_numpy(np.int8)
        return Observed("outcomes", values, {"row": self.rows.positions, "response": self.structure.responses})

    def modelled(self) -> pd.DataFrame:
        return self.rows.frame[self.structure.responses]

    def chances(self, frame: Any) -> Probabilities:
        """Prepare to compute probabilities on a table whose responses are coded 0 and 1."""
        return Probabilities(self.layout, self.structure, self.copula, self.equations.links, frame)

    @cached_property
    def _fitted_chances(self) -> Probabilities:
        return self.chances(self.rows.frame)

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        return np.nan_to_num(self._fitted_chances.simulate(coefficients, rng), nan=-1).T

    def start(self) -> Floats:
        start = np.zeros(len(self.layout))
        margins = zip(self.structure.responses, self.equations.links, self.chunk.response, strict=True)
        for (name, link, signs), columns in zip(margins, self.chunk.design.predictors, strict=False):
            if (name, INTERCEPT) in self.layout.owners:
                share, offset = np.average([signs > 0, columns.offset], axis=1, weights=self.chunk.weights * abs(signs))
                start[self.layout.owners.index((name, INTERCEPT))] = quantile(link, share) - offset
        return start

    def problem(self, groups: Sequence[ParameterBlock]) -> Problem:
        limits = correlations.limits(self.layout, self.equations)
        return replace(super().problem(groups), lower=-limits, upper=limits)

    def solve(
        self, groups: Sequence[ParameterBlock], smoothing: Smoothing
    ) -> tuple[Estimate, Sequence[ParameterBlock]]:
        if self.composite:
            return self._two_stage(smoothing), groups
        last, others = groups[-1], groups[:-1]
        if isinstance(last, Correlations) and self._shrinkage:
            estimate, chosen = self._shrinkage.solve(
                self.problem(others), self.start(), smoothing, last, self._searched
            )
            return estimate, [*others, chosen]
        if isinstance(last, Correlations) and last.prior.family in ("normal", "laplace"):
            return solve_with_kinks(self.problem(others), self.start(), smoothing, last, self._searched), groups
        return fit_highest(self.problem(groups), self.start(), smoothing, self._searched), groups

    def _two_stage(self, smoothing: Smoothing) -> Estimate:
        self.rows.require_in_memory("a model of four or more equations")
        separate = self.rebuilt(copula="independent")
        margins = separate.solve(separate.stated_groups(), smoothing)[0]
        penalty = margins.smoothing_parameters @ separate.layout.penalties
        return two_stage(margins, self.chunk, self.equations.links, penalty)

    def priors_graph(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> "Graph":
        return refuse() if self.composite else super().priors_graph(groups, guide)

    def sampled_groups(self, smoothing: SmoothingOption) -> Sequence[ParameterBlock]:
        groups = super().sampled_groups(smoothing)
        return [*groups[:-1], self.fit(smoothing)._groups[-1]] if self._shrinkage else groups

    def guide(self, groups: Sequence[ParameterBlock]) -> Estimate:
        guides = correlations.guiding(groups)
        return fit_highest(self.problem(guides), self.start(), guiding_smoothing(self.layout, guides), self._searched)

    def charts(self, estimate: Estimate) -> Sequence[Chart]:
        return correlations.charts(self.layout, self.equations)

    def explain(self, estimate: Estimate) -> list[str]:
        messages, faults = correlations.explain(estimate, self.layout, self.equations, self.chunk)
        return messages + super().explain(replace(estimate, faults=faults))


def _check_varies(name: str, values: Floats) -> None:
    if len(values) == 0 or values.min() == values.max():
        state = f"is {values[0]:.0f} in all {len(values):,} rows where it is seen" if len(values) else "is never seen"
        raise InputError(f"Equation {name!r}: the response {state}. It needs both values; check its coding.")
