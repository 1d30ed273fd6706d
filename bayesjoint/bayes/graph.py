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
from bayesjoint.bayes.transforms import Recentre, Standardize, cholesky_entries
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.priors.groups import Coefficients, Combination, Correlations, Group, Shrunk


@dataclass(eq=False)
class Graph:
    """A PyMC model, with what a sampler needs to start at a fit and to report its draws.

    Attributes
    ----------
    guide : Estimate or None
        A fit that says where the posterior lies. It sets coordinates only, never the density.
    linked : list
        Each free variable that holds coefficients, their positions, and the map from those to its coordinates.
    loose : list
        Each other free variable, with a typical value and spread of its coordinates.
    conditional : set of str
        Variables whose prior depends on other variables.
    """

    guide: Estimate | None
    model: pm.Model = field(default_factory=pm.Model)
    linked: list[tuple[Tensor, Integers, Analytic]] = field(default_factory=list)
    loose: list[tuple[Tensor, Floats, Floats]] = field(default_factory=list)
    conditional: set[str] = field(default_factory=set)
    parts: list[tuple[Integers, Tensor]] = field(default_factory=list)
    smoothing: dict[int, Tensor] = field(default_factory=dict)
    coefficients: Tensor = None

    def dimensions(self, coordinates: dict[str, Sequence[Any]]) -> tuple[str, ...] | None:
        """Declare labelled dimensions, and give their names."""
        self.model.add_coords({name: list(labels) for name, labels in coordinates.items()})
        return tuple(coordinates) or None


def build_priors(groups: Sequence[Group], guide: Estimate | None) -> Graph:
    """Make a model that holds the priors, and gather its variables into the coefficient vector."""
    graph = Graph(guide, pm.Model(model=None))
    with graph.model:
        for group in groups:
            if not isinstance(group, Combination):
                add_group(group, graph)
        order = np.argsort(np.concatenate([positions for positions, _ in graph.parts]))
        graph.coefficients = pt.concatenate([pt.atleast_1d(values).ravel() for _, values in graph.parts])[
            order
        ]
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
    variable = distributions.independent(
        group.name, group.priors, scalar, dims=dims, default_transform=transform
    )
    graph.linked.append((variable, group.positions, lambda values: values))
    graph.parts.append((group.positions, variable if scalar else variable * group.scale))


@add_group.register
def _add_shrunk(group: Shrunk, graph: Graph) -> None:
    guide = graph.guide
    typical = guide.smoothing_parameters[group.penalty_positions] if guide else np.ones(len(group.priors))
    for name, position, prior, value in zip(
        group.sd_names, group.penalty_positions, group.priors, typical, strict=True
    ):
        if prior.family == "fixed":
            graph.smoothing[position] = pt.as_tensor(np.float64(prior.arguments[0] ** -2))
        else:
            sd = distributions.standard_deviation(name, prior)
            graph.loose.append((sd, np.asarray(-np.log(value) / 2), np.asarray(0.5)))
            graph.smoothing[position] = sd**-2
            graph.conditional.add(group.name)
    precision = sum(
        graph.smoothing[j] * row for j, row in zip(group.penalty_positions, group.penalties, strict=True)
    )
    information = target = np.zeros(len(group.positions))
    if guide:
        variance = np.diag(guide.covariance)[group.positions]
        information = np.maximum(1 / variance - typical @ group.penalties, 0)
        target = guide.coefficients[group.positions] / variance * (group.name in graph.conditional)
    dims = graph.dimensions(group.coordinates)
    variable = pm.Normal(
        group.name, 0.0, precision**-0.5, dims=dims, default_transform=Recentre(information, target)
    )
    total = (information + typical @ group.penalties)[:, None]
    graph.linked.append(
        (variable, group.positions, lambda values: (values * total - target[:, None]) / total**0.5)
    )
    graph.parts.append((group.positions, variable))


@add_group.register
def _add_correlations(group: Correlations, graph: Graph) -> None:
    graph.dimensions({"pair": group.labels})
    values = distributions.correlations("correlation", group.prior, group.weights, "pair")
    graph.linked.append((graph.model.free_RVs[-1], group.positions, cholesky.to_partial))
    graph.parts.append((group.positions, cholesky_entries(values, len(group.labels))))
