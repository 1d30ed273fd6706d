"""NUTS in coordinates in which the fit's Gaussian approximation is a standard normal."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, vectorize_graph

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains, SamplerOptions
from bayesjoint.bayes.graph import Graph
from bayesjoint.bayes.ops import Tensor
from bayesjoint.errors import InputError
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.numerics.complex_step import along
from bayesjoint.numerics.threads import cores, serial_blas


def sample(graph: Graph, options: SamplerOptions) -> Chains:
    """Sample a model that was built with a guide."""
    with pm.Model(model=None) as whitened:
        size = sum(len(positions) for _, positions, _ in graph.linked) + sum(
            x.size for _, x, _ in graph.loose
        )
        point = pm.Flat("whitened", shape=size)
        pm.Potential("density", graph_replace(graph.model.logp(), _coordinates(graph, point), strict=False))
    with serial_blas(), _quiet():
        trace = pm.sample(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=min(cores(), options.chains),
            random_seed=options.random_seed,
            progressbar=options.progressbar,
            nuts_sampler=options.sampler,
            target_accept=options.target_accept,
            compute_convergence_checks=False,
            model=whitened,
            **({"init": "jitter+adapt_diag"} if options.sampler == "pymc" else {}),
        )
    points, statistics = trace["posterior"]["whitened"].to_numpy(), trace["sample_stats"].to_dataset()
    finished = int(
        np.isfinite(points).all(axis=(0, 2)).sum()
    )  # An interruption leaves chains of unequal length.
    if finished == 0:
        raise KeyboardInterrupt
    return _expand(graph, points[:, :finished], statistics.isel(draw=slice(finished)))


def sample_prior(model: pm.Model, seed: int) -> Any:
    """Draw from a model's prior and prior predictive distributions."""
    try:
        with _quiet():
            return pm.sample_prior_predictive(500, model=model, random_seed=seed)
    except NotImplementedError:
        raise InputError("flat priors cannot be drawn from. Use sample(), and state no flat prior.") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide PyMC's notes about the whitened variable, which users never see."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _coordinates(graph: Graph, point: Tensor) -> dict[Tensor, Tensor]:
    """Give each of the model's unconstrained variables as a function of the whitened point."""
    assert graph.guide is not None
    mode, root = graph.guide.coefficients, square_root(graph.guide.covariance)
    centre = np.concatenate([change(mode[at, None])[:, 0] for _, at, change in graph.linked])
    factor = np.vstack([along(change, mode[at], root[at]) for _, at, change in graph.linked])
    joint = centre + pt.dot(factor, point[: len(centre)])
    values, start = {}, 0
    for variable, positions, _ in graph.linked:
        values[variable], start = joint[start : start + len(positions)], start + len(positions)
    for variable, typical, spread in graph.loose:
        part = point[start : start + typical.size].reshape(typical.shape)
        values[variable], start = typical + spread * part, start + typical.size
    replacements = {}
    for variable, value in values.items():
        target = graph.model.rvs_to_values[variable]
        replacements[target] = target.type.filter_variable(value if value.ndim == target.ndim else value[0])
    return replacements


def _expand(graph: Graph, points: Floats, statistics: Any) -> Chains:
    """Turn whitened draws into coefficients, smoothing parameters and log priors."""
    model = graph.model
    top_level = [variable for variable in model.free_RVs if variable.name not in graph.conditional]
    smoothing = [graph.smoothing[position] for position in range(len(graph.smoothing))]
    outputs = model.replace_rvs_by_values([graph.coefficients, *smoothing])
    outputs += model.logp(top_level, jacobian=False, sum=False)
    point, many = pt.vector(shape=points.shape[-1:]), pt.matrix(shape=(None, points.shape[-1]))
    outputs = vectorize_graph(graph_replace(outputs, _coordinates(graph, point), strict=False), {point: many})
    # Plain NumPy on whole arrays of draws is done long before numba could compile this.
    evaluate = pytensor.function(
        [many], outputs, mode=pytensor.compile.Mode("py", None), on_unused_input="ignore"
    )
    shape, flat = points.shape[:2], points.reshape(-1, points.shape[-1])
    coefficients, *rest = evaluate(flat)
    strengths = np.array([np.broadcast_to(values, len(flat)) for values in rest[: len(smoothing)]])
    log_prior = {
        variable.name: np.broadcast_to(values.T, (*values.shape[:0:-1], len(flat)))
        .T.reshape(*shape, -1)
        .sum(axis=-1)
        for variable, values in zip(top_level, rest[len(smoothing) :], strict=True)
    }
    return Chains(
        coefficients.reshape(*shape, -1), strengths.T.reshape(*shape, len(smoothing)), log_prior, statistics
    )
