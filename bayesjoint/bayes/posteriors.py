"""Each kind of specification as a posterior density."""

from functools import partial
from itertools import product

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.density import Density, prior_stages
from bayesjoint.bayes.group_effects import mode_state, with_group_effects
from bayesjoint.bayes.nuts import pilot_states
from bayesjoint.bayes.straightening import PositiveWeights, straighten
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import Shrunk
from bayesjoint.parameters.transforms.base import transformed
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.survival.specification import SurvivalSpecification


def density(specification: Specification, mode: Estimate) -> Density:
    """Give the posterior density, in the coordinates of the PyMC model."""
    if isinstance(specification, MultilevelSpecification):
        return with_group_effects(specification.blocks, mode, specification.marginal(), specification.conditional.score)
    size = len(specification.layout)

    def score(state: Floats) -> tuple[float, Floats]:
        if isinstance(specification, MarkedSpecification):
            value, gradient = specification.loglik.score(state[:size])
            return value, np.append(gradient, np.zeros(len(state) - size))
        if not isinstance(specification, SurvivalSpecification):
            return specification.loglik.score(state)
        inner = transformed(specification.transforms, state)
        value, gradient = specification.loglik.score(inner)
        for name, baseline in specification.baselines.items():
            at = specification.slopes[name].positions
            gradient[at] = gradient[at] * inner[at] @ baseline.rotation
        return value, gradient

    blocks = specification.rotated.inner if isinstance(specification, MarkedSpecification) else specification.blocks
    return Density(*prior_stages(blocks, mode), score)


def nutpie_density(specification: Specification, mode: Estimate) -> Density:
    """Give the same posterior in the coordinates that suit NUTS best."""
    if isinstance(specification, MultilevelSpecification):
        marginal = specification.marginal()
        around = partial(with_group_effects, specification.blocks, mode, marginal, specification.conditional.score)
        # With few rows a block, Laplace's method can put a standard deviation at half its size.
        return around(pilot_states(around(mode_state(marginal, mode)[None])))
    if not isinstance(specification, SurvivalSpecification):
        return density(specification, mode)
    splines = [
        PositiveWeights(specification.slopes[name].positions, baseline.rotation, block)
        for (name, baseline), block in product(specification.baselines.items(), specification.blocks)
        if isinstance(block, Shrunk) and block.positions[0] in specification.slopes[name].positions
    ]
    straightened, changes = straighten(splines, mode)
    return density(specification, straightened).with_changes(changes)
