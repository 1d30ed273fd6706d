"""Building the PyMC model: a variable for each group of parameters, and one for the outcomes."""

from collections.abc import Callable, Sequence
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
from bayesjoint.priors.groups import Coefficients, Combination, Correlations, Group, Shrunk


@dataclass(eq=False)
class Graph:
    """A PyMC model, with the place of each variable in the vector that the rest of the package uses.

    Attributes
    ----------
    guide : Estimate or None
        A fit that says where the posterior lies. It sets coordinates only, never the density.
    size : int
        The number of coefficients.
    coordinates : dict
        The positions of each free variable's unconstrained values in the state of `stages`.
    """

    guide: Estimate | None
    size: int
    model: pm.Model = field(default_factory=lambda: pm.Model(model=None))
    coordinates: dict[Tensor, Any] = field(default_factory=dict)
    parts: list[tuple[Integers, Tensor]] = field(default_factory=list)
    coefficients: Tensor = None

    def dimensions(self, coordinates: dict[str, Sequence[Any]]) -> tuple[str, ...] | None:
        """Declare labelled dimensions, and give their names."""
        self.model.add_coords({name: list(labels) for name, labels in coordinates.items()})
        return tuple(coordinates) or None


def build_priors(groups: Sequence[Group], size: int, guide: Estimate | None) -> Graph:
    """Make a model that holds the priors, and gather its variables into the coefficient vector."""
    graph = Graph(guide, size)
    with graph.model:
        for group in groups:
            if not isinstance(group, Combination):
                add_group(group, graph)
        order = np.argsort(np.concatenate([positions for positions, _ in graph.parts]))
        graph.coefficients = pt.concatenate([pt.atleast_1d(values).ravel() for _, values in graph.parts])[order]
        for group in groups:
            if isinstance(group, Combination):
                pm.Deterministic(group.name, (graph.coefficients * group.weights).sum())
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
def _add_shrunk(group: Shrunk, graph: Graph) -> None:
    precision = 0.0
    for name, position, prior, row in zip(
        group.sd_names, group.penalty_positions, group.priors, group.penalties, strict=True
    ):
        if prior.family == "fixed":
            sd = prior.arguments[0]
        else:
            sd = distributions.standard_deviation(name, prior)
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
