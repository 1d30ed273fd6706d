"""The PyMC model's priors: the named variables of each block of parameters."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesjoint.arrays import Integers
from bayesjoint.bayes import distributions
from bayesjoint.bayes.coordinates import Coordinates, unmixing
from bayesjoint.bayes.distributions import noncentred, standardized
from bayesjoint.bayes.ops import by_entry
from bayesjoint.numerics import cholesky
from bayesjoint.parameters import blocks
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.transforms.partial_correlations import beta_shapes

_LOG = pm.distributions.transforms.log


@dataclass(eq=False)
class Parts:
    """The pieces of the coefficient vector so far, with what sets their coordinates but never the density."""

    coordinates: Coordinates
    pieces: list[tuple[Integers, TensorVariable]] = field(default_factory=list)


def dimensions(coordinates: Mapping[str, Sequence[Hashable]]) -> tuple[str, ...] | None:
    """Declare labelled dimensions in the current model, and give their names."""
    for name, labels in coordinates.items():  # The design fixes the lengths, so shapes can be static.
        pm.modelcontext(None).add_coord(name, list(labels), length=pt.constant(len(labels), dtype="int64"))
    return tuple(coordinates) or None


def add_priors(all_blocks: Sequence[blocks.ParameterBlock], parts: Parts) -> TensorVariable:
    """Add the priors to the current model, and gather their variables into the coefficient vector."""
    for block in all_blocks:
        if not isinstance(block, blocks.Combination | blocks.SpanPenalty):
            _add_block(block, parts)
    order = np.argsort(np.concatenate([positions for positions, _ in parts.pieces]))
    variables = pt.concatenate([pt.atleast_1d(values).ravel() for _, values in parts.pieces])[order]
    coefficients = _unmixed(variables, all_blocks)
    for block in all_blocks:
        if isinstance(block, blocks.Combination):
            values = (coefficients[: block.weights.shape[-1]] * block.weights).sum(axis=-1)
            pm.Deterministic(block.name, values, dims=dimensions(block.coordinates))
        elif isinstance(block, blocks.SpanPenalty):
            rows = coefficients[block.positions]
            pm.Potential(block.name, -(pt.linalg.solve(rows @ rows.T, rows) * block.penalty * rows).sum() / 2)
    return coefficients


def _unmixed(variables: TensorVariable, all_blocks: Sequence[blocks.ParameterBlock]) -> TensorVariable:
    """Turn the combinations of coefficients that have independent priors back into coefficients."""
    at, inverse = unmixing(all_blocks)
    return variables[at].set(pt.dot(inverse, variables[at])) if len(at) else variables


@singledispatch
def _add_block(block: blocks.ParameterBlock, parts: Parts) -> None:
    raise TypeError(f"no PyMC variables are defined for {type(block).__name__}")


@_add_block.register
def _add_coefficients(block: blocks.Coefficients, parts: Parts) -> None:
    dims = dimensions(block.coordinates)
    is_plain = not dims and block.scale[0] == 1
    transform = (
        None if is_plain else standardized(block.scale if dims else block.scale[0], parts.coordinates.root(block))
    )
    variable = distributions.independent(block.name, block.priors, dims, transform, parts.coordinates.start(block))
    parts.pieces.append((block.positions, variable * block.scale))


@_add_block.register
def _add_held(block: blocks.Held, parts: Parts) -> None:
    parts.pieces.append((block.positions, pt.as_tensor(block.values)))


@_add_block.register
def _add_shrunk(block: blocks.Shrunk, parts: Parts) -> None:
    precision = 0.0
    for name, prior, row in zip(block.sd_names, block.priors, block.penalties, strict=True):
        sd = prior.arguments[0] if prior.family == "fixed" else distributions.independent(name, [prior], None, _LOG)
        precision = precision + row / sd**2
    transform = noncentred(parts.coordinates.data(block), parts.coordinates.root(block))
    dims = dimensions(block.coordinates)
    variable = pm.Normal(block.name, 0.0, precision**-0.5, dims=dims, default_transform=transform)
    parts.pieces.append((block.positions, variable))


@_add_block.register
def _add_correlations(block: blocks.Correlations, parts: Parts) -> None:
    dimensions({"pair": block.labels})
    values = distributions.correlations("correlation", block, "pair")
    parts.pieces.append((block.positions, by_entry(cholesky.entries, values, len(block.labels))))


@_add_block.register
def _add_covariance(block: Covariance, parts: Parts) -> None:
    dims = {end: dimensions(labels) for end, labels in block.dimensions.items() if all(map(len, labels.values()))}
    name = block.name
    if block.held is not None:
        standard = pm.Normal(f"{name}_standardized", dims=dims["effect"])
        factor = block.factor(block.held[:, None])[..., 0]
        effects = pm.Deterministic(f"{name}_effect", standard @ factor.T, dims=dims["effect"])
        parts.pieces += [(block.positions, pt.as_tensor(block.held)), (block.effects.ravel(), effects)]
        return
    sd = distributions.independent(f"{name}_{block.sd_variable}", block.sd_priors, dims["sd"], _LOG)
    coordinates = pt.log(sd)
    if block.pairs:
        shapes = beta_shapes(block.correlation_prior.arguments[0], len(block.pairs))
        partial = pm.Beta(f"{name}_partial", shapes, shapes, dims=dims["partial"])
        coordinates = pt.concatenate([coordinates, pm.math.logit(partial)])
    entries = by_entry(block.from_coordinates, coordinates, len(block.positions))
    factor = block.standardization @ (entries[block.places] * (block.places >= 0))
    if block.pairs:
        if block.at_mean:
            sd = pm.Deterministic(f"{name}_sd", pt.sqrt((factor**2).sum(axis=1)), dims=dims["sd"])
        correlation = (factor @ factor.T / pt.outer(sd, sd))[tuple(np.transpose(block.pairs))]
        pm.Deterministic(f"{name}_correlation", correlation, dims=dims["correlation"])
    sds = block.innovation_sds(entries)
    transform = noncentred(parts.coordinates.data(block))
    end = "innovation" if block.pairs else "effect"
    effects = pm.Normal(f"{name}_{end}", 0.0, sds, dims=dims[end], default_transform=transform)
    if block.pairs:
        effects = pm.Deterministic(f"{name}_effect", effects @ (factor / sds).T, dims=dims["effect"])
    parts.pieces += [(block.positions, entries), (block.effects.ravel(), effects)]
