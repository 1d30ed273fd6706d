"""Building the PyMC model: a variable for each group of parameters, and one for the outcomes."""

from collections.abc import Callable, Mapping, Sequence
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
    guide : Estimate or None
        A fit that says where the posterior lies. It sets coordinates only, never the density.
    size : int
        The number of coefficients and group effects.
    evidence : dict
        What the data say of each bracket's group effects.
    coordinates : dict
        The positions of each free variable's unconstrained values in the state of `stages`, after `mixed`.
    """

    guide: Estimate | None
    size: int
    evidence: Mapping[str, Evidence]
    mixing: tuple[Integers, Floats] | None
    model: pm.Model = field(default_factory=lambda: pm.Model(model=None))
    coordinates: dict[Tensor, Any] = field(default_factory=dict)
    parts: list[tuple[Integers, Tensor]] = field(default_factory=list)
    coefficients: Tensor = None

    def dimensions(self, coordinates: dict[str, Sequence[Any]]) -> tuple[str, ...] | None:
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
    groups: Sequence[ParameterBlock], size: int, guide: Estimate | None, evidence: Mapping[str, Evidence] = {}
) -> Graph:
    """Make a model that holds the priors, and gather its variables into the coefficient vector."""
    graph = Graph(guide, size, evidence, joint_mixing(groups))
    with graph.model:
        for group in groups:
            if not isinstance(group, Combination):
                add_group(group, graph)
        order = np.argsort(np.concatenate([positions for positions, _ in graph.parts]))
        variables = pt.concatenate([pt.atleast_1d(values).ravel() for _, values in graph.parts])[order]
        graph.coefficients = graph.mixed(variables, inverse=True)
        for group in groups:
            if isinstance(group, Combination):
                values = (graph.coefficients[: group.weights.shape[-1]] * group.weights).sum(axis=-1)
                pm.Deterministic(group.name, values, dims=graph.dimensions(group.coordinates))
    return graph


def observe(
    graph: Graph,
    name: str,
    values: Floats,
    coordinates: dict[str, Sequence[Any]],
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
def add_group(group: Any, graph: Graph) -> None:
    """Add a group's variables to the model."""
    raise TypeError(f"no PyMC variables are defined for {type(group).__name__}")


@add_group.register
def _add_coefficients(group: Coefficients, graph: Graph) -> None:
    scalar = group.labels is None
    transform = None if scalar else Standardize(group.scale)
    dims = graph.dimensions(group.coordinates)
    variable = distributions.independent(group.name, group.priors, scalar, dims=dims, default_transform=transform)
    graph.coordinates[variable] = group.positions[0] if scalar else group.positions
    graph.parts.append((group.positions, variable if scalar else variable * group.scale))


@add_group.register
def _add_held(group: Held, graph: Graph) -> None:
    graph.parts.append((group.positions, pt.as_tensor(group.values)))


@add_group.register
def _add_shrunk(group: Shrunk, graph: Graph) -> None:
    precision = 0.0
    for name, position, prior, row in zip(
        group.sd_names, group.penalty_positions, group.priors, group.penalties, strict=True
    ):
        if prior.family == "fixed":
            sd = prior.arguments[0]
        else:
            sd = distributions.standard_deviations(name, [prior], None)
            graph.coordinates[sd] = graph.size + position
        precision = precision + row / sd**2
    transform, dims = Recentre(Evidence.of(group, graph.guide)), graph.dimensions(group.coordinates)
    variable = pm.Normal(group.name, 0.0, precision**-0.5, dims=dims, default_transform=transform)
    graph.coordinates[variable] = group.positions
    graph.parts.append((group.positions, variable))


@add_group.register
def _add_correlations(group: Correlations, graph: Graph) -> None:
    graph.dimensions({"pair": group.labels})
    values = distributions.correlations("correlation", group.prior, group.weights, "pair")
    graph.coordinates[graph.model.free_RVs[-1]] = group.positions
    graph.parts.append((group.positions, cholesky_entries(values, len(group.labels))))


@add_group.register
def _add_covariance(group: Covariance, graph: Graph) -> None:
    """Add a bracket's variables, in the coordinates of `group_effects`."""
    dims = {end: graph.dimensions(labels) for end, labels in group.dimensions.items() if all(map(len, labels.values()))}
    name, width, count = group.name, len(group.terms), len(group.sd_priors)
    if group.held is not None:
        standard = pm.Normal(f"{name}_standardized", dims=dims["effect"])
        effects = pm.Deterministic(
            f"{name}_effect", standard @ group.factor(group.held[:, None])[..., 0].T, dims=dims["effect"]
        )
        graph.parts += [(group.positions, pt.as_tensor(group.held)), (group.effects.ravel(), effects)]
        return
    sd = distributions.standard_deviations(f"{name}_{group.sd_variable}", group.sd_priors, dims["sd"])
    graph.coordinates[sd] = group.positions[:count]
    factor = pt.eye(width) * (sd if count == width else sd[0])
    if group.pairs:  # These beta distributions of the partial correlations are the LKJ prior.
        partial = pm.Beta(f"{name}_partial", group.partial_shapes, group.partial_shapes, dims=dims["partial"])
        graph.coordinates[partial] = group.positions[count:]
        for place, (j, k) in enumerate(group.pairs):
            value, left = 2 * partial[place] - 1, factor[k, k]
            factor = factor[k, j].set(left * value)[k, k].set(left * pt.sqrt(1 - value**2))
        written = pt.dot(group.centring, factor)
        if group.at_mean:
            sd = pm.Deterministic(f"{name}_sd", pt.sqrt((written**2).sum(axis=1)), dims=dims["sd"])
        correlation = (written @ written.T / pt.outer(sd, sd))[tuple(np.transpose(group.pairs))]
        pm.Deterministic(f"{name}_correlation", correlation, dims=dims["correlation"])
    nothing, sds = np.zeros(group.effects.shape), pt.diagonal(factor)
    transform = Recentre(graph.evidence.get(name, Evidence(nothing, nothing)))
    end = "innovation" if group.pairs else "effect"
    effects = pm.Normal(f"{name}_{end}", 0.0, sds, dims=dims[end], default_transform=transform)
    graph.coordinates[effects] = group.effects
    if group.pairs:
        effects = pm.Deterministic(f"{name}_effect", effects @ (written / sds).T, dims=dims["effect"])
    # The likelihood reads the effects only, so the factor's own places in the vector can stay empty.
    graph.parts += [(group.positions, pt.zeros(len(group.positions))), (group.effects.ravel(), effects)]
