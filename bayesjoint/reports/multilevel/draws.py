"""A multilevel fit's draws with its group effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.reports.draws import Draws
from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification


@dataclass(frozen=True, eq=False)
class WithGroupEffects(Draws):
    """A fit's draws with group effects appended, each drawn given the coefficients that go with it."""

    fitted: Fitted[MultilevelSpecification]

    @cached_property
    def conditional(self) -> tuple[Laplace, Mode]:
        """The integral, and the effects' mode at the estimates."""
        marginal = self.fitted.specification.marginal()
        return marginal, marginal.require_mode(self.fitted.estimate.coefficients)

    @cached_property
    def mode(self) -> Floats:
        marginal, mode = self.conditional
        centre = self.fitted.estimate.coefficients
        return np.append(centre, marginal.to_effects(centre, mode.effects))

    @cached_property
    def chains(self) -> Floats:
        marginal, mode = self.conditional
        centre = self.fitted.estimate.coefficients
        rng = np.random.default_rng(0)
        chains = np.empty((*self.fitted.draws.chains.shape[:2], len(self.mode)))
        for index in np.ndindex(chains.shape[:2]):
            draw = self.fitted.draws.chains[index]
            spherical = mode.effects + marginal.response_to(mode, draw - centre, rng)
            chains[index] = np.r_[draw, marginal.to_effects(centre, spherical)]
        return chains
