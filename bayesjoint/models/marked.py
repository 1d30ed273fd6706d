"""The joint model of when subjects are observed and of what is observed."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.density import Density, prior_stages
from bayesjoint.data.columns import select
from bayesjoint.data.rows import Counts, FittedRows
from bayesjoint.data.snapshot import detach
from bayesjoint.errors import DataWarning, InputError, check_count, warn
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.objective import sum_of_terms
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.secant import differenced, fit_by_secants
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.marked_process import subject_rows
from bayesjoint.models.base import Model, SmoothingOption, announced
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.parameters.blocks import Held, ParameterBlock, Shrunk
from bayesjoint.parameters.choices import Choices
from bayesjoint.reports.fitted import Observed
from bayesjoint.reports.marked.cross import MarkedProcessBootstrap, MarkedProcessFit, MarkedProcessPosterior
from bayesjoint.specifications.marked.fitting import fit_process
from bayesjoint.specifications.marked.parameters import Identified, Parameters
from bayesjoint.specifications.marked.process import Process
from bayesjoint.specifications.marked.simulation import draw_subjects
from bayesjoint.specifications.marked.subjects import SubjectColumns, Subjects
from bayesjoint.specifications.marked.variables import PENALTIES, Rotated, make_groups, make_layout
from bayesjoint.specifications.smoothing import guiding_smoothing, held_smoothing, read_smoothing
from bayesjoint.terms.bases.orthonormal import Orthonormal
from bayesjoint.terms.limits import check_size

if TYPE_CHECKING:
    from bayesjoint.bayes.graph import Graph


class MarkedProcess(Model[MarkedProcessFit, MarkedProcessPosterior]):
    """Observation times from a log-Gaussian Cox process, and values from a Gaussian process, with correlated scores.

    A subject's log intensity is μ(t) + Σ u_k φ_k(t), and a value at time t is ν(t) + Σ v_k ψ_k(t) plus noise. The
    components φ and ψ are orthonormal, and the scores (u, v) are jointly normal (Gervini and Baur 2018).

    Parameters
    ----------
    data : DataFrame
        A row for each observation. A row with blank time and value declares a subject without any.
    subject, value : str
        Those columns.
    time : str or pair of str
        The column of times, or two columns of coordinates in a rectangle.
    domain : pair, optional
        (start, end), or one such for each coordinate. By default the range of the data, which slightly
        overstates the intensity at the edges.
    follow_up : str, optional
        A column with each subject's end of observation. One dimension only.
    components : pair of int
        The numbers of components of the intensity and of the values.
    knots : int
        The cubic splines' interior knots along each axis.
    priors : dict, optional
        For ``sample()``. Print the model to see the keys.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> data = bj.datasets.simulate_marked_process(100, random_seed=1)
    >>> fit = bj.MarkedProcess(data, subject="subject", time="time", value="value", domain=(0, 1)).fit()
    >>> round(fit.noise_sd, 1)
    0.3
    """

    _fit_type, _posterior_type = MarkedProcessFit, MarkedProcessPosterior
    _unbounded_cause = "part of the domain has no observations, or the values have no noise"

    def __init__(
        self,
        data: Any,
        *,
        subject: str,
        time: str | Sequence[str],
        value: str,
        domain: Any = None,
        follow_up: str | None = None,
        components: Sequence[int] = (2, 2),
        knots: int = 5,
        priors: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            data,
            subject=subject,
            time=time,
            value=value,
            domain=domain,
            follow_up=follow_up,
            components=components,
            knots=knots,
            priors=priors,
        )
        times: list[Any] = list(time) if isinstance(time, list | tuple) else [time]
        if len(times) not in (1, 2) or (len(times) == 2 and follow_up is not None):
            raise InputError("time must be one column, or two without follow_up.")
        self.columns = SubjectColumns(subject, times, value, follow_up)
        frame = select(self.table, self.columns.names)
        self.table = detach(self.table, frame.columns)
        self.rows = FittedRows(
            frame, np.ones(len(frame)), np.ones(len(frame), dtype=bool), Counts(len(frame), len(frame))
        )
        self.subjects = subjects = self.columns.read(frame)
        check_count("knots", knots)
        self.parameters = _read_components(components, (knots + 4) ** len(times), subjects)
        ends = self.columns.read_domain(domain, subjects)
        self.columns.check_inside(frame, ends)
        subjects.warn_of_unfollowed_times(ends)
        subjects.warn_of_scheduled_times()
        self.basis = self.freeze("basis", partial(Orthonormal.on, ends, knots))
        self.centre, self.scale = float(subjects.values.mean()), float(subjects.values.std())
        self.process = self.process_of(subjects)
        self.layout = make_layout(self.parameters, self.process.roughness)
        self.groups = self._groups_at(
            np.zeros(len(self.layout)) + np.log(len(subjects.values) / len(subjects)),
            np.zeros(len(self.layout), dtype=bool),
        )

    def process_of(self, subjects: Subjects) -> Process:
        """Give the likelihood of any subjects. It is of times and values in the user's units."""
        basis, roughness = self.basis, self.basis.roughness
        constant = np.log(np.sqrt(2 * np.pi) * self.scale * basis.volume)
        settings = np.r_[len(basis), self.parameters.components[0], constant, basis(basis.quadrature()[0]).T.ravel()]
        response = subjects.statistics(basis, self.centre, self.scale)
        scaled = roughness * np.sum(1 / roughness[roughness > 0])
        return Process(self.parameters, Likelihood(subject_rows, settings), response, np.ones(len(subjects)), scaled)

    @property
    def smoothing_units(self) -> Floats:
        """Our smoothing parameters for the paper's ξ = 1, which weighs roughness against the mean log-likelihood."""
        ratio = self.basis.roughness[-1] / self.process.roughness[-1]
        sizes = np.array([1, 1 / self.basis.volume, self.scale**2, 1 / self.basis.volume])
        return np.asarray(2 * self.process.weights.sum() * ratio * sizes)

    def _groups_at(self, vector: Floats, held: Any) -> list[ParameterBlock]:
        choices = Choices(self.arguments["priors"])
        inner = make_groups(self.layout, self.parameters, vector, held, choices)
        choices.check_all_used()
        return self.restored_groups([inner, self.parameters.identify(vector[None])])

    def stored_groups(self, groups: Sequence[ParameterBlock]) -> Sequence[Any]:
        (rotated,) = groups
        assert isinstance(rotated, Rotated)
        return [rotated.inner, tuple(rotated.like)]

    def restored_groups(self, stored: Sequence[Any]) -> list[ParameterBlock]:
        inner, like = stored
        return [Rotated(inner, self.parameters, Identified(*like), self.basis.volume, self.centre, self.scale)]

    @property
    def headline(self) -> list[str]:
        ranges = " and ".join(
            f"{x} from {a:g} to {b:g}" for x, (a, b) in zip(self.columns.times, self.basis.domain, strict=True)
        )
        timing, values = self.parameters.components
        return [
            "Marked point process",
            f"  {self.columns.value} at {ranges}",
            f"  {len(self.subjects):,} subjects; {timing} + {values} components on {len(self.basis)} basis functions",
        ]

    def _summaries(self, subjects: Subjects) -> Floats:
        return np.column_stack([subjects.total(np.ones(len(subjects.values))), subjects.total(subjects.values)])

    @property
    def observed(self) -> Observed:
        """Each subject's number of observations and total of values, which stand for its data in ArviZ."""
        coordinates: dict[str, Any] = {"subject": list(map(str, self.subjects.labels)), "response": ["count", "total"]}
        return Observed("outcomes", self._summaries(self.subjects), coordinates)

    def modelled(self) -> pd.DataFrame:
        subjects = self.subjects
        exposure = (
            self.basis.volume if subjects.ends is None else subjects.ends[subjects.owners] - self.basis.domain[0, 0]
        )
        return pd.DataFrame(subjects.points, columns=self.columns.times).assign(
            owner=subjects.owners, mark=subjects.values, exposure=exposure
        )

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        rotated = self.groups[0]
        assert isinstance(rotated, Rotated)
        return self._summaries(draw_subjects(rotated(coefficients[None]), self.basis, self.subjects, rng))

    def pointwise(self, draws: Floats) -> Floats:
        return self.process.pointwise(draws)

    def subset(self, units: Integers) -> Self:
        part = copy.copy(self)
        part.process = self.process.take(units)
        return part

    def start(self) -> Floats:
        return self._pilot.coefficients

    @cached_property
    def _pilot(self) -> Estimate:
        """The default fit, which fixes the Bayesian model's pivots and signs."""
        with serial_blas():
            return fit_process(self.process, Smoothing("reml", np.full(4, np.nan)))

    def fit(self, smoothing: SmoothingOption | Sequence[float] = None) -> MarkedProcessFit:
        """Maximize the penalized likelihood, with the scores integrated out by Laplace's method.

        Parameters
        ----------
        smoothing : {"reml", "aic"}, dict or four numbers, optional
            The criterion, by default ``"reml"``; or the paper's ξ for the intensity's mean and components and the
            value's mean and components; or some of those by key, such as ``{"value: mean": 1e-6}``.

        Returns
        -------
        MarkedProcessFit
        """
        if self.arguments["priors"]:
            warn("fit() of a MarkedProcess cannot use the stated priors. They hold in sample().", DataWarning)
        option: Any = smoothing
        if isinstance(option, list | tuple | np.ndarray):
            if len(option) != len(PENALTIES):
                raise InputError(
                    "give four smoothing parameters: the intensity's mean and components, then the value's."
                )
            option = dict(zip(PENALTIES, option, strict=True))
        rule = read_smoothing(option, self.layout, [])
        rule = Smoothing(option if isinstance(option, str) else "reml", rule.fixed * self.smoothing_units)
        with serial_blas():
            estimate = fit_process(self.process, rule)
        method = f"Penalized likelihood{rule.note}"
        return announced(
            MarkedProcessFit(self, estimate, self.fitted_groups(estimate), method, {"smoothing": smoothing})
        )

    def fitted_groups(self, estimate: Estimate) -> list[ParameterBlock]:
        """Give the groups of a fit, which takes no notice of stated priors."""
        model = self.rebuilt(priors=None) if self.arguments["priors"] else self
        return model._groups_at(estimate.coefficients, np.diag(estimate.covariance) == 0)

    def restored_fit(
        self, estimate: Estimate, groups: Sequence[ParameterBlock], saved: Mapping[str, Any]
    ) -> MarkedProcessFit:
        fit = super().restored_fit(estimate, groups, saved)
        return MarkedProcessBootstrap(fit, saved["bootstrap"]) if "bootstrap" in saved else fit

    def sampled_groups(self, smoothing: SmoothingOption) -> Sequence[ParameterBlock]:
        estimate = self._pilot if smoothing is None else self.fit(smoothing)._estimate
        (rotated,) = self._groups_at(estimate.coefficients, np.diag(estimate.covariance) == 0)
        assert isinstance(rotated, Rotated)
        inner = rotated.inner if smoothing is None else held_smoothing(rotated.inner, estimate.smoothing_parameters)
        return [replace(rotated, inner=inner)]

    def guide(self, groups: Sequence[ParameterBlock]) -> Estimate:
        (rotated,), unbounded = groups, np.full(len(self.layout), np.inf)
        assert isinstance(rotated, Rotated)
        pivots = next(group for group in rotated.inner if isinstance(group, Held))
        start, lower, upper = self.parameters.pack(*(part[0] for part in rotated.like)), -unbounded, unbounded
        start = self.parameters.pivoted(start, np.isin(np.arange(len(start)), pivots.positions))[0]
        lower[pivots.positions] = upper[pivots.positions] = pivots.values
        log_prior = sum_of_terms([term for group in rotated.inner for term in group.log_prior_terms()])
        problem = Problem(lambda x: differenced(self.process.score, x), self.layout.penalties, lower, upper, log_prior)
        return fit_by_secants(self.process.score, problem, start, guiding_smoothing(self.layout, rotated.inner))

    def density(self, groups: Sequence[ParameterBlock], guide: Estimate) -> Density:
        size = len(self.layout)

        def score(state: Floats) -> tuple[float, Floats]:
            value, gradient = self.process.score(state[:size])
            return value, np.append(gradient, np.zeros(len(state) - size))

        return Density(*prior_stages(_inner(groups), guide), score)

    def priors_graph(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> "Graph":
        return super().priors_graph(_inner(groups), guide)

    def fitted_pymc_model(self, fit: MarkedProcessFit) -> Any:
        """Build the PyMC model of a fit, in which the components' penalty is that of their orthonormal form."""
        from bayesjoint.bayes.functional import penalize_components

        def free(group: ParameterBlock) -> bool:
            return isinstance(group, Shrunk) and "components" in group.name

        (rotated,), estimate = fit._groups, fit._estimate
        assert isinstance(rotated, Rotated)
        inner = [group.unpenalized() if isinstance(group, Shrunk) and free(group) else group for group in rotated.inner]
        graph = self.graph([replace(rotated, inner=inner)], estimate)
        penalties = np.outer(estimate.smoothing_parameters[1::2], self.process.roughness)
        return penalize_components(graph, self.parameters.penalized[1::2], penalties)

    def symbolic_pointwise(self, coefficients: Any) -> Any:
        from bayesjoint.bayes.functional import shared_log_likelihood

        return shared_log_likelihood(
            self.process.likelihood, self.parameters.kernel_parts(coefficients), self.process.response
        )


def _inner(groups: Sequence[ParameterBlock]) -> list[ParameterBlock]:
    return [inner for group in groups if isinstance(group, Rotated) for inner in group.inner]


def _read_components(components: Any, size: int, subjects: Subjects) -> Parameters:
    if not isinstance(components, list | tuple) or len(components) != 2:
        raise InputError(f"components must be two numbers, for the intensity and the values, not {components!r}.")
    for count in components:
        check_count("each of components", count)
    if max(components) > size:
        raise InputError(
            f"{max(components)} components are more than the {size} basis functions. Use fewer, or more knots."
        )
    check_size("the model", (2 + sum(components)) * size, 0, "Use fewer knots or components.")
    check_size("the subjects' statistics", size, size * len(subjects), "Use fewer knots.")
    seen, needed = len(np.unique(subjects.owners)), 2 * (sum(components) + 1)
    if seen < needed:
        raise InputError(
            f"{seen} subjects have observations, and {sum(components)} scores need {needed}. Use fewer components."
        )
    if np.ptp(subjects.values) == 0:
        raise InputError(f"every value is {subjects.values[0]:g}, so there is nothing to model.")
    return Parameters(size, (components[0], components[1]))
