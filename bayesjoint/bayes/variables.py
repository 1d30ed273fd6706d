"""Building the PyMC model: a variable for each group of parameters, and one for the outcomes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes import distributions
from bayesjoint.bayes.ops import Tensor
from bayesjoint.bayes.stages import Evidence
from bayesjoint.bayes.transforms import Recentre, Standardize, cholesky_entries
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import (
    Coefficients,
    Combination,
    Correlations,
    Held,
    ParameterBlock,
    Shrunk,
    joint_mixing,
)
from bayesjoint.parameters.covariance import Covariance


@dataclass(eq=False)
class Graph:
    """A PyMC model, with the place of each variable in the vector that the rest of the package uses.

    Attributes
    ----------
    estimate : Estimate or None
        A fit that says where the posterior lies. It sets coordinates only, never the density.
    size : int
        The number of coefficients and group effects.
    evidence : dict
        What the data say of each bracket's group effects.
    coordinates : dict
        The positions of each free variable's unconstrained values in the state of `stages`, after `mixed`.
    """

    estimate: Estimate | None
    size: int
    evidence: Mapping[str, Evidence]
    mixing: tuple[Integers, Floats] | None
    model: pm.Model = field(default_factory=lambda: pm.Model(model=None))
    coordinates: dict[Tensor, Any] = field(default_factory=dict)
    parts: list[tuple[Integers, Tensor]] = field(default_factory=list)
    coefficients: Tensor = None

    def dimensions(self, coordinates: Mapping[str, Sequence[Hashable]]) -> tuple[str, ...] | None:
        """Declare labelled dimensions, and give their names."""
        self.model.add_coords({name: list(labels) for name, labels in coordinates.items()})
        return tuple(coordinates) or None

    def mixed(self, vector: Tensor, *, inverse: bool = False) -> Tensor:
        """Turn coefficients into the combinations of them that have independent priors, or back."""
        if self.mixing is None:
            return vector
        at, matrix = self.mixing
        return vector[at].set(pt.dot(np.linalg.inv(matrix) if inverse else matrix, vector[at]))


def build_priors(
    blocks: Sequence[ParameterBlock], size: int, estimate: Estimate | None, evidence: Mapping[str, Evidence] = {}
) -> Graph:
    """Make a model that holds the priors, and gather its variables into the coefficient vector."""
    graph = Graph(estimate, size, evidence, joint_mixing(blocks))
    with graph.model:
        for block in blocks:
            if not isinstance(block, Combination):
                add_block(block, graph)
        order = np.argsort(np.concatenate([positions for positions, _ in graph.parts]))
        variables = pt.concatenate([pt.atleast_1d(values).ravel() for _, values in graph.parts])[order]
        graph.coefficients = graph.mixed(variables, inverse=True)
        for block in blocks:
            if isinstance(block, Combination):
                values = (graph.coefficients[: block.weights.shape[-1]] * block.weights).sum(axis=-1)
                pm.Deterministic(block.name, values, dims=graph.dimensions(block.coordinates))
    return graph


def observe(
    graph: Graph,
    name: str,
    values: Floats,
    coordinates: Mapping[str, Sequence[Hashable]],
    log_likelihood: Callable[[Tensor], Tensor],
    simulate: Callable[[Floats, np.random.Generator], Floats],
) -> None:
    """Add the outcomes as one observed variable, with a log-probability for each row.

    A row's design can depend on its outcomes (a treatment, a survival time), so the density is known at the
    observed values only. At others it is NaN, not a wrong number.
    """

    def logp(value: Tensor, coefficients: Tensor) -> Tensor:
        matches = pt.eq(value, values) if values.ndim == 1 else pt.eq(value, values).all(axis=-1)
        return log_likelihood(coefficients.ravel()) + pt.switch(matches, 0.0, np.nan)

    def random(coefficients: Floats, rng: np.random.Generator, size: Any) -> Floats:
        draws = [simulate(draw, rng) for draw in coefficients.reshape(-1, coefficients.shape[-1])]
        return np.reshape(draws, (*size, *values.shape[1:])).astype(values.dtype)

    with graph.model:
        distributions.custom(
            name,
            graph.coefficients,
            logp=logp,
            random=random,
            signature="(p)->()" if values.ndim == 1 else f"(p)->({values.shape[1]})",
            dtype=str(values.dtype),
            observed=values,
            dims=graph.dimensions(coordinates),
        )


@singledispatch
def add_block(block: Any, graph: Graph) -> None:
    """Add a group's variables to the model."""
    raise TypeError(f"no PyMC variables are defined for {type(block).__name__}")


@add_block.register
def _add_coefficients(block: Coefficients, graph: Graph) -> None:
    scalar = block.labels is None
    transform = None if scalar else Standardize(block.scale)
    dims = graph.dimensions(block.coordinates)
    variable = distributions.independent(block.name, block.priors, scalar, dims=dims, default_transform=transform)
    graph.coordinates[variable] = block.positions[0] if scalar else block.positions
    graph.parts.append((block.positions, variable if scalar else variable * block.scale))


@add_block.register
def _add_held(block: Held, graph: Graph) -> None:
    graph.parts.append((block.positions, pt.as_tensor(block.values)))


@add_block.register
def _add_shrunk(block: Shrunk, graph: Graph) -> None:
    precision = 0.0
    for name, position, prior, row in zip(
        block.sd_names, block.penalty_positions, block.priors, block.penalties, strict=True
    ):
        if prior.family == "fixed":
            sd = prior.arguments[0]
        else:
            sd = distributions.standard_deviations(name, [prior], None)
            graph.coordinates[sd] = graph.size + position
        precision = precision + row / sd**2
    transform = Recentre(Evidence.of(block, graph.estimate))
    dims = graph.dimensions(block.coordinates)
    variable = pm.Normal(block.name, 0.0, precision**-0.5, dims=dims, default_transform=transform)
    graph.coordinates[variable] = block.positions
    graph.parts.append((block.positions, variable))


@add_block.register
def _add_correlations(block: Correlations, graph: Graph) -> None:
    graph.dimensions({"pair": block.labels})
    values = distributions.correlations("correlation", block.prior, block.weights, "pair")
    graph.coordinates[graph.model.free_RVs[-1]] = block.positions
    graph.parts.append((block.positions, cholesky_entries(values, len(block.labels))))


@add_block.register
def _add_covariance(block: Covariance, graph: Graph) -> None:
    """Add a bracket's variables, in the coordinates of `group_effects`."""
    dims = {end: graph.dimensions(labels) for end, labels in block.dimensions.items() if all(map(len, labels.values()))}
    name = block.name
    width = len(block.terms)
    count = len(block.sd_priors)
    if block.held is not None:
        standard = pm.Normal(f"{name}_standardized", dims=dims["effect"])
        effects = pm.Deterministic(
            f"{name}_effect", standard @ block.factor(block.held[:, None])[..., 0].T, dims=dims["effect"]
        )
        graph.parts += [(block.positions, pt.as_tensor(block.held)), (block.effects.ravel(), effects)]
        return
    sd = distributions.standard_deviations(f"{name}_{block.sd_variable}", block.sd_priors, dims["sd"])
    graph.coordinates[sd] = block.positions[:count]
    factor = pt.eye(width) * (sd if count == width else sd[0])
    if block.pairs:  # These beta distributions of the partial correlations are the LKJ prior.
        partial = pm.Beta(f"{name}_partial", block.partial_shapes, block.partial_shapes, dims=dims["partial"])
        graph.coordinates[partial] = block.positions[count:]
        for place, (j, k) in enumerate(block.pairs):
            value = 2 * partial[place] - 1
            left = factor[k, k]
            factor = factor[k, j].set(left * value)[k, k].set(left * pt.sqrt(1 - value**2))
        written = pt.dot(block.centring, factor)
        if block.at_mean:
            sd = pm.Deterministic(f"{name}_sd", pt.sqrt((written**2).sum(axis=1)), dims=dims["sd"])
        correlation = (written @ written.T / pt.outer(sd, sd))[tuple(np.transpose(block.pairs))]
        pm.Deterministic(f"{name}_correlation", correlation, dims=dims["correlation"])
    nothing = np.zeros(block.effects.shape)
    sds = pt.diagonal(factor)
    transform = Recentre(graph.evidence.get(name, Evidence(nothing, nothing)))
    end = "innovation" if block.pairs else "effect"
    effects = pm.Normal(f"{name}_{end}", 0.0, sds, dims=dims[end], default_transform=transform)
    graph.coordinates[effects] = block.effects
    if block.pairs:
        effects = pm.Deterministic(f"{name}_effect", effects @ (written / sds).T, dims=dims["effect"])
    # The likelihood reads the effects only, so the factor's own places in the vector can stay empty.
    graph.parts += [(block.positions, pt.zeros(len(block.positions))), (block.effects.ravel(), effects)]
