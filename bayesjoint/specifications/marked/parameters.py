"""The marked process's parameter vector, its priors, and the identified components that it stands for.

The vector holds each process's mean and components as rows of basis coefficients, a lower-triangular factor of
the scores' covariance, and the log noise sd. Components matter only through their span. To fix one set, some
of their coefficients (the pivots) are held at an identity matrix; the others are free.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, qr

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.parameters.blocks import Coefficients, Held, ParameterBlock, Shrunk, Variable
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import DEGREES_OF_FREEDOM, default_sd
from bayesjoint.parameters.priors import Prior
from bayesjoint.terms.layout import Layout

PENALTIES = [(process, term) for process in ("intensity", "value") for term in ("mean", "components")]


class Identified(NamedTuple):
    """Means and orthonormal components in order of variance, with a first axis of draws.

    ``intensity`` and ``value`` have the mean's coefficients and then each component's. ``factor`` turns standard
    normal z into the scores (u, v), whose ``covariance`` and ``sds`` follow from it.
    """

    intensity: Floats
    value: Floats
    factor: Floats
    noise: Floats

    @property
    def covariance(self) -> Floats:
        return self.factor @ self.factor.mT

    @property
    def sds(self) -> Floats:
        return np.asarray(np.linalg.norm(self.factor, axis=2))

    def subject_curves(self, scores: Floats) -> tuple[Floats, Floats]:
        """Give the coefficients of the log intensities and the trajectories, for scores (draws, subjects, p)."""
        u, v = np.split(scores, [self.intensity.shape[1] - 1], axis=-1)
        return self.intensity[:, :1] + u @ self.intensity[:, 1:], self.value[:, :1] + v @ self.value[:, 1:]


@dataclass(frozen=True)
class Parameters:
    """Positions in the vector, for ``size`` basis functions and these numbers of components."""

    size: int
    components: tuple[int, int]

    @property
    def total(self) -> int:
        """The number of scores."""
        return sum(self.components)

    @cached_property
    def curves(self) -> list[Integers]:
        """For each process, the positions of its mean (row 0) and its components."""
        return np.split(np.arange((2 + self.total) * self.size).reshape(-1, self.size), [1 + self.components[0]])

    @cached_property
    def factor(self) -> Integers:
        """The positions of the factor's lower triangle."""
        return (2 + self.total) * self.size + np.arange(self.total * (self.total + 1) // 2)

    @property
    def penalized(self) -> list[Integers]:
        """The positions under each of the four penalties, with a row for each function."""
        return [part for rows in self.curves for part in (rows[:1], rows[1:])]

    def __len__(self) -> int:
        return int(self.factor[-1]) + 2

    def _factor_of(self, vector: Floats) -> Floats:
        places = np.zeros((self.total, self.total), np.intp)
        places[np.tril_indices(self.total)] = self.factor
        return vector[..., places] * np.tri(self.total)

    def pack(self, intensity: Floats, value: Floats, factor: Floats, noise: float) -> Floats:
        """Make a vector from one set of parameters. ``factor`` need not be triangular."""
        triangle = np.linalg.qr(factor.T, mode="r").T
        return np.hstack([intensity.ravel(), value.ravel(), triangle[np.tril_indices(self.total)], np.log(noise)])

    def pivoted(self, vector: Floats, like: Mask | None = None) -> tuple[Floats, Mask]:
        """Give the same model with pivots at the identity, and where those are: well-conditioned ones, or ``like``."""
        curves = [vector[rows] for rows in self.curves]
        held = np.zeros(len(self), dtype=bool)
        changes = []
        for rows, at in zip(curves, self.curves, strict=True):
            span = np.linalg.qr(rows[1:].T)[0].T
            pivots = np.sort(qr(span, pivoting=True)[2][: len(span)]) if like is None else np.flatnonzero(like[at[1]])
            changes.append(rows[1:, pivots].T)
            rows[1:] = np.linalg.solve(changes[-1].T, rows[1:])
            held[at[1:, pivots]] = True
        return self.pack(curves[0], curves[1], block_diag(*changes) @ self._factor_of(vector), np.exp(vector[-1])), held

    def depend_on_pivots(self, terms: Sequence[tuple[Integers, object]]) -> bool:
        """Tell whether any of these terms reads the components or the factor, which other pivots would change."""
        moved = np.concatenate([self.factor, *(rows[1:] for rows in self.curves)], axis=None)
        return any(np.isin(positions, moved).any() for positions, _ in terms)

    def identify(self, vectors: Floats, like: Identified | None = None) -> Identified:
        """Rotate each vector (row) to orthonormal components with uncorrelated scores.

        A component's largest basis coefficient is positive, or with ``like`` its sign agrees with that one's.
        """
        curves = []
        factors = np.split(self._factor_of(vectors), [self.components[0]], axis=1)
        for process, at in enumerate(self.curves):
            span, triangle = np.linalg.qr(vectors[:, at[1:]].mT)
            rotation = np.linalg.svd(triangle @ factors[process])[0]
            components = (span @ rotation).mT
            if like is None:
                lead = np.take_along_axis(components, np.abs(components).argmax(axis=2)[..., None], axis=2)
            else:
                lead = (components * like[process][:, 1:]).sum(axis=2, keepdims=True)
            signs = np.where(lead < 0, -1, 1)
            curves.append(np.hstack([vectors[:, at[:1]], signs * components]))
            factors[process] = signs * (rotation.mT @ triangle @ factors[process])
        return Identified(curves[0], curves[1], np.hstack(factors), np.exp(vectors[:, -1]))


@dataclass(frozen=True, eq=False)
class Curve:
    """A mean or a set of components, as a layout's penalized term."""

    label: str
    call: str
    penalties: Floats
    penalty_labels: list[str]
    coefficient_labels = None


def make_layout(parameters: Parameters, roughness: Floats) -> Layout:
    """Name the parts of the vector."""
    parts = zip(PENALTIES, parameters.penalized, strict=True)
    curves = [(process, Curve(term, term, np.tile(roughness, len(at))[None], [term])) for (process, term), at in parts]
    layout = Layout([], loose=curves)
    layout.reserve("scores", "covariance", len(parameters.factor))
    layout.reserve("value", "noise", 1)
    return layout


def make_blocks(
    layout: Layout, parameters: Parameters, vector: Floats, held: Mask, choices: Choices
) -> list[ParameterBlock]:
    """Give the priors, for standardized values and an intensity per whole domain. ``vector`` has the pivots."""

    def coefficients(owner: str, key: str, name: str, at: Integers, mean: float = 0.0) -> Coefficients:
        prior = choices.pick("coefficient", [owner], [key], Prior("student_t", (DEGREES_OF_FREEDOM, mean, 1.0)))
        labels = list(map(str, range(len(at))))
        return Coefficients(name, at, np.ones(len(at)), labels, [f"{owner}: {key}"] * len(at), [prior] * len(at))

    level = parameters.curves[0][0, :1]
    blocks: list[ParameterBlock] = [
        Held(np.flatnonzero(held), vector[held]),
        coefficients("intensity", "Intercept", "intensity_level", level, float(vector[level[0]])),
        coefficients("scores", "factor", "score_factor", parameters.factor),
        coefficients("value", "log_noise", "log_noise", np.array([len(vector) - 1]), -1.0),
    ]
    for placed in layout.smooths:
        owner = placed.owner
        term = placed.term.label
        penalty = placed.term.penalties[0]
        free = ~held[placed.positions] & (placed.positions != level)
        name = f"{owner}_{term}"
        trend = placed.positions[free & (penalty == 0)]
        rough = free & (penalty > 0)
        unpenalized = coefficients(owner, f"trend({term})", f"{name}_trend", trend)
        if len(trend):
            blocks.append(unpenalized)
        prior = choices.pick("standard deviation", [owner], [f"sd({term})", "sd"], default_sd(1.0))
        at = placed.positions[rough]
        sd = placed.penalty_positions, [f"{name}_sd"], [f"{owner}: sd({term})"], [prior]
        blocks.append(Shrunk(f"{name}_rough", at, range(len(at)), penalty[None, rough], *sd))
    return blocks


@dataclass(frozen=True, eq=False)
class Rotated(ParameterBlock):
    """Reports the blocks that a fit or a sampler moved in as identified components, in the user's units."""

    inner: Sequence[ParameterBlock]
    parameters: Parameters
    #: The fit, to whose components the signs of draws are aligned.
    like: Identified
    #: The domain's size, and how the values were standardized.
    volume: float
    centre: float
    scale: float

    @property
    def score_names(self) -> tuple[list[str], list[str]]:
        """The names of the timing scores and of the value scores."""
        timing, values = self.parameters.components
        return [f"u{k + 1}" for k in range(timing)], [f"v{k + 1}" for k in range(values)]

    def __call__(self, vectors: Floats) -> Identified:
        """Identify each vector. Components have unit integral of their square over the domain."""
        intensity, value, factor, noise = self.parameters.identify(vectors, self.like)
        root = np.sqrt(self.volume)
        intensity[:, 0, 0] -= np.log(self.volume)
        value[:, 0] *= self.scale
        value[:, 0, 0] += self.centre
        intensity[:, 1:] /= root
        value[:, 1:] /= root
        units = root * np.repeat([1, self.scale], self.parameters.components)
        return Identified(intensity, value, factor * units[:, None], noise * self.scale)

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        found = self(coefficients)
        u, v = self.score_names
        basis = {"basis": range(self.parameters.size)}
        sds = found.sds
        cross = found.covariance[:, : len(u), len(u) :]
        yield Variable("score_sd", sds, {"score": u + v})
        yield Variable("cross_correlation", cross / sds[:, : len(u), None] / sds[:, None, len(u) :], {"u": u, "v": v})
        yield Variable("noise_sd", found.noise)
        for name, rows, scores in (("intensity", found.intensity, {"u": u}), ("value", found.value, {"v": v})):
            yield Variable(f"{name}_mean", rows[:, 0], dict(basis))
            yield Variable(f"{name}_components", rows[:, 1:], {**scores, **basis})
        for block in self.inner:
            yield from (x for x in block.variables(coefficients, smoothing) if x.name.endswith("_sd"))

    def describe(self) -> Iterator[tuple[str, Prior]]:
        for block in self.inner:
            yield from block.describe()

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        for block in self.inner:
            yield from block.dominant_defaults(coefficients, smoothing)

    def as_fitted(self, smoothing: Floats) -> Self:
        return replace(self, inner=[block.as_fitted(smoothing) for block in self.inner])

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        return {name: x for block in self.inner for name, x in block.log_priors(coefficients, smoothing).items()}
