"""The named variables of a model: which coefficients each holds, and under what prior.

The fit, the PyMC model and the ArviZ export are all built from these, so they agree on names and priors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters import dominance
from bayesjoint.parameters.priors import FLAT, Prior


def variable_name(*parts: str) -> str:
    """Join parts into a name that xarray and NetCDF accept."""
    return "_".join(parts).replace("/", " over ").replace("::", ":")


@dataclass(frozen=True, eq=False)
class Variable:
    """Draws of one variable: a row for each draw, and labelled dimensions after that."""

    name: str
    values: Floats
    coordinates: dict[str, Sequence[Any]] = field(default_factory=dict)


class ParameterBlock(ABC):
    """Some of a model's coefficients, with their prior."""

    @abstractmethod
    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        """Name draws of the coefficients and of the smoothing parameters."""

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


def _kernel_of_sum(prior: Prior, weights: Floats, values: Any) -> Any:
    return prior.log_kernel(weights @ values)


def _term_coordinates(name: str, labels: Sequence[str] | None) -> dict[str, Sequence[Any]]:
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
    def coordinates(self) -> dict[str, Sequence[Any]]:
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

    def log_prior_terms(self) -> Iterator[tuple[Integers, Analytic]]:
        for place, (prior, scale) in enumerate(zip(self.priors, self.scale, strict=True)):
            if prior.family != "flat":
                at = self.positions[[place]] if self.mixing is None else np.flatnonzero(self.mixing[place])
                weights = np.ones(1) if self.mixing is None else self.mixing[place, at]
                yield at, partial(_kernel_of_sum, prior, weights / scale)

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        terms = [term(coefficients[:, at].T) for at, term in self.log_prior_terms()]
        return {self.name: np.sum(terms, axis=0)} if terms else {}

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        yield from (self.keys[j] for j in dominance.deciding_coefficients(self.priors, self._values(coefficients)))


def joint_mixing(blocks: Sequence[ParameterBlock]) -> tuple[Integers, Floats] | None:
    """Gather all ``mixing`` into one square matrix, and give it with the positions that it acts on."""
    mixed = [(g.positions, g.mixing) for g in blocks if isinstance(g, Coefficients) and g.mixing is not None]
    if not mixed:
        return None
    at = np.unique(np.concatenate([np.r_[positions, np.flatnonzero(rows.any(axis=0))] for positions, rows in mixed]))
    matrix = np.eye(len(at))
    for positions, rows in mixed:
        matrix[np.searchsorted(at, positions)] = rows[:, at]
    return at, matrix


@dataclass(frozen=True, eq=False)
class Combination(ParameterBlock):
    """Linear functions of the coefficients that are reported beside them. They have no prior of their own.

    ``weights`` has a row for each of the ``labels``, or without those is a vector.
    """

    name: str
    weights: Floats
    labels: Sequence[str] | None = None

    @property
    def coordinates(self) -> dict[str, Sequence[Any]]:
        """The variable's dimension, with its labels."""
        return _term_coordinates(self.name, self.labels)

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        yield Variable(self.name, coefficients[:, : self.weights.shape[-1]] @ self.weights.T, self.coordinates)


@dataclass(frozen=True, eq=False)
class Held(ParameterBlock):
    """Coefficients that are constants."""

    positions: Integers
    values: Floats

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        yield from ()


@dataclass(frozen=True, eq=False)
class SpanPenalty(ParameterBlock):
    """A diagonal penalty on the rows of coefficients at ``positions``, after they are made orthonormal."""

    name: str
    positions: Integers
    penalty: Floats

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        yield from ()


@dataclass(frozen=True, eq=False)
class Shrunk(ParameterBlock):
    """Penalized coefficients: independent normals of precision Σ penalties / sd², with a prior on each sd."""

    name: str
    positions: Integers
    labels: Sequence[Any]
    penalties: Floats
    penalty_positions: Integers
    sd_names: Sequence[str]
    keys: Sequence[str]
    priors: Sequence[Prior]

    @property
    def coordinates(self) -> dict[str, Sequence[Any]]:
        """The variable's dimension, with its labels."""
        return {f"{self.name}_basis": self.labels}

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        for name, position, prior in zip(self.sd_names, self.penalty_positions, self.priors, strict=True):
            if prior.family != "fixed":
                yield Variable(name, smoothing[:, position] ** -0.5)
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
    def sampled(self) -> bool:
        """Whether any standard deviation is free."""
        return any(prior.family != "fixed" for prior in self.priors)

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        strengths = smoothing[:, self.penalty_positions]
        if not self.sampled:
            return {self.name: -(strengths @ self.penalties * coefficients[:, self.positions] ** 2).sum(axis=1) / 2}
        entries = zip(self.sd_names, self.priors, strengths.T**-0.5, strict=True)
        return {name: prior.log_kernel(sd) for name, prior, sd in entries if prior.family != "fixed"}

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        entries = zip(self.keys, self.priors, smoothing[:, self.penalty_positions].T ** -0.5, strict=True)
        yield from (key for key, prior, draws in entries if dominance.decides_sd(prior, draws))


@dataclass(frozen=True, eq=False)
class Correlations(ParameterBlock):
    """The correlations of two or three responses, held in the model's vector as Cholesky entries.

    An LKJ prior is a density of the correlations. A normal or Laplace one is a density of their atanh, with
    its scale divided by each pair's ``weights``, cut off where the matrix is not positive definite.
    """

    positions: Integers
    labels: Sequence[str]
    prior: Prior
    weights: Floats

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        values = cholesky.correlations(coefficients[:, self.positions].T).T
        yield Variable("correlation", values, {"pair": self.labels})
        if self.prior.family in ("normal", "laplace"):
            yield Variable("correlation_atanh", np.arctanh(values), {"pair": self.labels})

    def describe(self) -> Iterator[tuple[str, Prior]]:
        yield "correlation", self.prior

    def as_fitted(self, smoothing: Floats) -> Self:
        return self if self.prior.stated else replace(self, prior=FLAT)

    def _log_kernel(self, entries: Any) -> Any:
        if self.prior.family == "lkj":
            return (self.prior.arguments[0] - 1) * cholesky.log_determinant(entries)
        return self.prior.log_kernel(self.weights[:, None] * np.arctanh(cholesky.correlations(entries))).sum(axis=0)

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
        responses = min(len(self.labels) + 1, 3)
        if any(dominance.decides_correlation(self.prior, draws, responses) for draws in values):
            yield "correlation"
