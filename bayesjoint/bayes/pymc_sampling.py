"""Drawing from the PyMC model with PyMC's own machinery."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayesjoint.bayes.chains import SamplerOptions
from bayesjoint.bayes.density import Whitening
from bayesjoint.bayes.variables import Graph
from bayesjoint.errors import InputError
from bayesjoint.numerics.threads import cores

_PYMC_IN_USE = threading.RLock()


def whitened_model(graph: Graph, whitening: Whitening) -> pm.Model:
    """Give a model with one free variable, the whitened point, and the density of ``graph`` there."""
    with pm.Model(model=None) as model:
        point = pm.Flat("whitened", shape=len(whitening))
        size = whitening.factor.shape[1]
        state = pt.as_tensor(whitening.centre)[: len(whitening.factor)].inc(pt.dot(whitening.factor, point[:size]))
        state = graph.mixed(state[whitening.loose].inc(whitening.spreads * point[size:]))
        values = {graph.model.rvs_to_values[variable]: state[at] for variable, at in graph.coordinates.items()}
        replacements = {value: value.type.filter_variable(new) for value, new in values.items()}
        pm.Potential("density", graph_replace(graph.model.logp(), replacements))
    return model


def sample_whitened(build_graph: Callable[[], Graph], whitening: Whitening, options: SamplerOptions) -> Any:
    """Run PyMC's NUTS."""
    with _alone_and_quiet():
        return pm.sample(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=min(cores(), options.chains),
            random_seed=options.random_seed,
            progressbar=options.progressbar,
            nuts_sampler="pymc",
            target_accept=options.target_accept,
            compute_convergence_checks=False,
            model=whitened_model(build_graph(), whitening),
        )


def sample_prior(model: pm.Model, seed: int, draws: int = 500) -> Any:
    """Draw from a model's prior and prior predictive distributions."""
    try:
        with _alone_and_quiet():
            return pm.sample_prior_predictive(
                draws, model=model, random_seed=seed, compile_kwargs={"mode": "FAST_COMPILE"}
            )
    except NotImplementedError:
        raise InputError("flat priors cannot be drawn from. Use sample(), and state no flat prior.") from None


@contextmanager
def _alone_and_quiet() -> Iterator[None]:
    """Use PyMC in one thread at a time, and hide its notes about variables that users never see.

    The logger's level and PyTensor's flags belong to the process. Threads that overlap would restore each other's.
    """
    logger = logging.getLogger("pymc")
    with _PYMC_IN_USE:
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logger.setLevel(level)
