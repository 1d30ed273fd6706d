"""The posterior density in whitened coordinates, ready to sample without compiling anything.

PyTensor takes half a minute or more to compile each new model. This evaluates the same density from the
compiled likelihood kernel and a few NumPy operations, and the tests hold it equal to the PyMC model's.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes import stages
from bayesjoint.bayes.stages import Evidence, Stage
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.linear_algebra import square_root
from bayesjoint.estimation.secant import Score
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import along
from bayesjoint.parameters.blocks import Coefficients, Correlations, ParameterBlock, Shrunk
from bayesjoint.parameters.priors import Prior

_LOG_SD_SPREAD = 0.5  # A first guess, which the sampler's warm-up corrects.


@dataclass(frozen=True, eq=False)
class Whitening:
    """The state as centre + factor·point, with a dense factor for the first coordinates and a diagonal one after."""

    centre: Floats
    factor: Floats
    loose: Integers
    spreads: Floats

    def __len__(self) -> int:
        return int(self.factor.shape[1]) + len(self.loose)

    def __call__(self, point: Floats) -> Floats:
        """Give the state."""
        state = self.centre.copy()
        size = self.factor.shape[1]
        state[: len(self.factor)] += self.factor @ point[:size]
        state[self.loose] += self.spreads * point[size:]
        return state

    def reverse(self, gradient: Floats) -> Floats:
        """Carry a gradient back to the point."""
        return np.concatenate([gradient[: len(self.factor)] @ self.factor, gradient[self.loose] * self.spreads])


@dataclass(frozen=True, eq=False)
class Density:
    """A log posterior, up to a constant, in coordinates in which it is near a standard normal."""

    whitening: Whitening
    stages: Sequence[Stage]
    #: A function of the whole state, once the stages have run.
    score: Score

    def with_changes(self, changes: Sequence[Stage]) -> "Density":
        """Add changes of coordinates, before the last stage gives the unpenalized coefficients their priors."""
        return replace(self, stages=[*self.stages[:-1], *changes, self.stages[-1]])

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient."""
        with np.errstate(all="ignore"):  # The sampler treats what is not finite as a divergence.
            state = self.whitening(point)
            passes = [stage(state) for stage in self.stages]
            value, gradient = self.score(state)
            for log_prior, reverse in reversed(passes):
                value += log_prior
                reverse(gradient)
            return value, self.whitening.reverse(gradient)

    def state(self, point: Floats) -> Floats:
        """Give the coefficients, then any group effects, then the log standard deviations."""
        state = self.whitening(point)
        for stage in self.stages:
            stage(state)
        return state


def prior_stages(
    blocks: Sequence[ParameterBlock], estimate: Estimate, effects: int = 0
) -> tuple[Whitening, list[Stage]]:
    """Give the coordinates and the stages of a model's priors, leaving room for this many group effects."""
    size = len(estimate.coefficients)
    mode = estimate.coefficients
    root = square_root(estimate.covariance)
    root = root[:, np.diag(estimate.covariance) > 0]  # Coefficients that are held need no coordinate.
    centre = np.r_[mode, np.zeros(effects), -np.log(estimate.smoothing_parameters) / 2]
    factor = root.copy()
    found = []
    sampled: dict[Prior, list[int]] = defaultdict(list)
    for block in blocks:
        if isinstance(block, Shrunk):
            change = Evidence.of(block, estimate).standardize(
                estimate.smoothing_parameters[block.penalty_positions] @ block.penalties
            )
            for position, prior in zip(block.penalty_positions, block.priors, strict=True):
                if prior.family != "fixed":
                    sampled[prior].append(size + effects + position)
        elif isinstance(block, Correlations):
            change = cholesky.to_partial
            found.append(stages.correlations(block))
        else:
            continue
        at = block.positions
        centre[at] = change(mode[at, None])[:, 0]
        factor[at] = along(change, mode[at], root[at])
    found += [stages.log_sd_prior(prior, np.array(positions)) for prior, positions in sampled.items()]
    if shrunk := [block for block in blocks if isinstance(block, Shrunk)]:
        found.append(stages.shrinkage(shrunk, estimate))
    found.append(stages.coefficient_priors([block for block in blocks if isinstance(block, Coefficients)]))
    loose = np.array(sorted(position for positions in sampled.values() for position in positions), dtype=np.intp)
    return Whitening(centre, factor, loose, np.full(len(loose), _LOG_SD_SPREAD)), found
