"""The named variables of a model: which coefficients each holds, and under what prior.

The fit, the PyMC model and the ArviZ export are all built from these, so they agree on names and priors.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters import dominance
from bayesjoint.parameters.priors import FLAT, Prior, correlation_log_kernel
from bayesjoint.parameters.transforms.noncentring import PseudoData


def variable_name(*parts: str) -> str:
    """Join parts into a name that xarray and NetCDF accept."""
    return "_".join(parts).replace("/", " over ").replace("::", ":")


@dataclass(frozen=True, eq=False)
class Variable:
    """Draws of one variable: a row for each draw, and labelled dimensions after that."""

    name: str
    values: Floats
    coordinates: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)


class ParameterBlock:
    """Some of a model's coefficients, with their prior."""

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        """Name draws of the coefficients and of the smoothing parameters."""
        yield from ()

    def describe(self) -> Iterator[tuple[str, Prior]]:
        """Give each key that ``priors=`` would use here, with the prior in force."""
        yield from ()

    def as_fitted(self, smoothing: Floats) -> Self:
        """Keep only the stated priors, and hold the smoothing parameters at these values."""
        return self

    def log_prior_terms(self) -> Iterator[tuple[Integers, Analytic]]:
        """Give the smooth terms that the priors add to the log-likelihood, beside the smoothing penalties."""
        yield from ()

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        """Evaluate, up to constants, the priors that do not depend on other variables."""
        return {}

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        """Give the keys of the default priors that outweigh the data, judging by posterior draws."""
        yield from ()


def _kernel_of_sum(prior: Prior, weights: Floats, values: Numbers) -> Numbers:
    return prior.log_kernel(weights @ values)


def _term_coordinates(name: str, labels: Sequence[str] | None) -> dict[str, Sequence[Hashable]]:
    return {} if labels is None else {f"{name.removesuffix('_centred').removesuffix('_slopes')}_term": labels}


@dataclass(frozen=True, eq=False)
class Coefficients(ParameterBlock):
    """Coefficients with independent priors. The model's vector holds them multiplied by ``scale``.

    Without ``labels`` the variable is a scalar. With ``mixing``, that matrix times the start of the vector takes the
    place of the vector's own entries at ``positions``.
    """

    name: str
    positions: Integers
    scale: Floats
    labels: Sequence[str] | None
    keys: Sequence[str]
    priors: Sequence[Prior]
    mixing: Floats | None = None

    @property
    def coordinates(self) -> dict[str, Sequence[Hashable]]:
        """The variable's dimension, with its labels."""
        return _term_coordinates(self.name, self.labels)

    def _values(self, coefficients: Floats) -> Floats:
        if self.mixing is None:
            return coefficients[:, self.positions] / self.scale
        return coefficients[:, : self.mixing.shape[1]] @ self.mixing.T / self.scale

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        values = self._values(coefficients)
        yield Variable(self.name, values[:, 0] if self.labels is None else values, self.coordinates)

    def describe(self) -> Iterator[tuple[str, Prior]]:
        yield from dict(zip(self.keys, self.priors, strict=True)).items()

    def as_fitted(self, smoothing: Floats) -> Self:
        return replace(self, priors=[prior if prior.stated else FLAT for prior in self.priors])

    @property
    def linear_map(self) -> tuple[Floats, Integers]:
        """The matrix that gives the variable from some entries of the vector, and their positions."""
        if self.mixing is None:
            return np.diag(1 / self.scale), self.positions
        return self.mixing / self.scale[:, None], np.arange(self.mixing.shape[1])

    def log_prior_terms(self) -> Iterator[tuple[Integers, Analytic]]:
        matrix, at = self.linear_map
        for prior, weights in zip(self.priors, matrix, strict=True):
            if prior.family != "flat":
                yield at[weights != 0], partial(_kernel_of_sum, prior, weights[weights != 0])

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        terms = [term(coefficients[:, at].T) for at, term in self.log_prior_terms()]
        return {self.name: np.sum(terms, axis=0)} if terms else {}

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        yield from (self.keys[j] for j in dominance.deciding_coefficients(self.priors, self._values(coefficients)))


@dataclass(frozen=True, eq=False)
class Combination(ParameterBlock):
    """Linear functions of the coefficients that are reported beside them. They have no prior of their own.

    ``weights`` has a row for each of the ``labels``, or without those is a vector.
    """

    name: str
    weights: Floats
    labels: Sequence[str] | None = None

    @property
    def coordinates(self) -> dict[str, Sequence[Hashable]]:
        """The variable's dimension, with its labels."""
        return _term_coordinates(self.name, self.labels)

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        yield Variable(self.name, coefficients[:, : self.weights.shape[-1]] @ self.weights.T, self.coordinates)


@dataclass(frozen=True, eq=False)
class Held(ParameterBlock):
    """Coefficients that are constants."""

    positions: Integers
    values: Floats


@dataclass(frozen=True, eq=False)
class SpanPenalty(ParameterBlock):
    """A diagonal penalty on the rows of coefficients at ``positions``, after they are made orthonormal."""

    name: str
    positions: Integers
    penalty: Floats


@dataclass(frozen=True, eq=False)
class Shrunk(ParameterBlock):
    """Penalized coefficients: independent normals of precision Σ penalties / sd², with a prior on each sd."""

    name: str
    positions: Integers
    labels: Sequence[Hashable]
    penalties: Floats
    penalty_positions: Integers
    sd_names: Sequence[str]
    keys: Sequence[str]
    priors: Sequence[Prior]

    @property
    def coordinates(self) -> dict[str, Sequence[Hashable]]:
        """The variable's dimension, with its labels."""
        return {f"{self.name}_basis": self.labels}

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        for j in self.free:
            yield Variable(self.sd_names[j], smoothing[:, self.penalty_positions[j]] ** -0.5)
        yield Variable(self.name, coefficients[:, self.positions], self.coordinates)

    def describe(self) -> Iterator[tuple[str, Prior]]:
        yield from zip(self.keys, self.priors, strict=True)

    def as_fitted(self, smoothing: Floats) -> Self:
        return replace(self, priors=[Prior("fixed", (float(sd),)) for sd in smoothing[self.penalty_positions] ** -0.5])

    def unpenalized(self) -> Coefficients:
        """Give the same coefficients with flat priors."""
        count = len(self.positions)
        return Coefficients(
            self.name, self.positions, np.ones(count), list(map(str, self.labels)), [self.name] * count, [FLAT] * count
        )

    @property
    def free(self) -> list[int]:
        """The numbers of the standard deviations that are not fixed."""
        return [j for j, prior in enumerate(self.priors) if prior.family != "fixed"]

    def pseudo_data(self, mode: Floats, covariance: Floats, smoothing: Floats, least: float) -> PseudoData:
        """Give what the data alone say of these coefficients, by a fit. Only a sampled sd needs its mean.

        Each has at least the share ``least`` of its prior's precision as information.
        """
        precision = smoothing[self.penalty_positions] @ self.penalties
        own = 1 / np.diag(covariance)[self.positions] - precision
        if not self.free:
            return PseudoData(np.maximum(own, 0), np.zeros(len(own)))
        # Where the likelihood curves upwards, as along a survival baseline's ridges, it is far from flat.
        information = np.maximum(np.abs(own), least * precision)
        return PseudoData(information, mode[self.positions] * (information + precision))

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        strengths = smoothing[:, self.penalty_positions]
        if not self.free:
            return {self.name: -(strengths @ self.penalties * coefficients[:, self.positions] ** 2).sum(axis=1) / 2}
        return {self.sd_names[j]: self.priors[j].log_kernel(strengths[:, j] ** -0.5) for j in self.free}

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        entries = zip(self.keys, self.priors, smoothing[:, self.penalty_positions].T ** -0.5, strict=True)
        yield from (key for key, prior, draws in entries if dominance.decides_sd(prior, draws))


@dataclass(frozen=True, eq=False)
class Correlations(ParameterBlock):
    """The correlations of some responses, held in the model's vector as Cholesky entries.

    An LKJ prior is a density of the correlations. A normal or Laplace one is a density of their atanh, with
    its scale divided by each pair's ``weights``, cut off where the matrix is not positive definite.
    """

    positions: Integers
    labels: Sequence[str]
    prior: Prior
    weights: Floats
    #: The numbers of the pairs of which the data say nothing.
    unidentified: Sequence[int] = ()

    @property
    def on_fisher_scale(self) -> bool:
        """Whether the prior is of the correlations' atanh."""
        return self.prior.family in ("normal", "laplace")

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        values = cholesky.correlations(coefficients[:, self.positions].T).T
        yield Variable("correlation", values, {"pair": self.labels})
        if self.on_fisher_scale:
            yield Variable("correlation_atanh", np.arctanh(values), {"pair": self.labels})

    def describe(self) -> Iterator[tuple[str, Prior]]:
        yield "correlation", self.prior

    def as_fitted(self, smoothing: Floats) -> Self:
        return self if self.prior.stated else replace(self, prior=FLAT)

    def _log_kernel(self, entries: Numbers) -> Numbers:
        return correlation_log_kernel(entries, self.prior.coded, self.weights)

    def log_prior_terms(self) -> Iterator[tuple[Integers, Analytic]]:
        """Give the prior's term. A Laplace prior has a kink, and is left to the fit's active-set search."""
        if self.prior.family in ("lkj", "normal"):
            yield self.positions, self._log_kernel

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        return (
            {} if self.prior.family == "flat" else {"correlation": self._log_kernel(coefficients[:, self.positions].T)}
        )

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        values = cholesky.correlations(coefficients[:, self.positions].T)
        responses = cholesky.dimension(len(self.labels))
        informed = np.delete(values, list(self.unidentified), axis=0)
        if any(dominance.decides_correlation(self.prior, draws, responses) for draws in informed):
            yield "correlation"
