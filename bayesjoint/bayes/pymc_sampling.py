"""Drawing with PyMC's own machinery."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op
from xarray import DataTree

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import SamplerOptions
from bayesjoint.bayes.density import Density
from bayesjoint.bayes.ops import Tensors
from bayesjoint.errors import InputError
from bayesjoint.numerics.threads import cores

_PYMC_IN_USE = threading.RLock()


class _LogDensity(Op):  # type: ignore[misc]
    """A density's value and gradient at a point."""

    itypes = (pt.dvector,)
    otypes = (pt.dscalar, pt.dvector)

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: object, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]) -> None:
        value, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(value)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [cotangents[0] * outputs[1]]


def sample_density(density: Density, options: SamplerOptions) -> DataTree:
    """Run PyMC's NUTS."""
    with _alone_and_quiet(), pm.Model(model=None):
        point = pm.Flat("whitened", shape=len(density))
        pm.Potential("density", _LogDensity(density)(pt.dvector.filter_variable(point))[0])
        trace: DataTree = pm.sample(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=min(cores(), options.chains),
            random_seed=options.random_seed,
            progressbar=options.progressbar,
            nuts_sampler="pymc",
            target_accept=options.target_accept,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    return trace


def sample_prior(model: pm.Model, seed: int, draws: int = 500) -> DataTree:
    """Draw from a model's prior and prior predictive distributions."""
    quick = {"mode": "FAST_COMPILE"}
    try:
        with _alone_and_quiet():
            drawn: DataTree = pm.sample_prior_predictive(draws, model=model, random_seed=seed, compile_kwargs=quick)
    except NotImplementedError:
        raise InputError("flat priors cannot be drawn from. Use sample(), and state no flat prior.") from None
    return drawn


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
