"""The marked process's priors, and its identified variables in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.parameters.blocks import Coefficients, Held, ParameterBlock, Shrunk, Variable
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.defaults import DEGREES_OF_FREEDOM, default_sd
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.marked.parameters import Identified, Parameters
from bayesjoint.terms.layout import Layout

PENALTIES = [(process, term) for process in ("intensity", "value") for term in ("mean", "components")]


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
    curves = []
    for (process, term), at in zip(PENALTIES, parameters.penalized, strict=True):
        curves.append((process, Curve(term, term, np.tile(roughness, len(at))[None], [term])))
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
