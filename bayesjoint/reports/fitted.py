"""What every report is a function of."""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.reports.draws import Draws, GaussianApproximation, StoredDraws
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.source import Arguments


@dataclass(frozen=True, eq=False)
class Fitted[S: Specification]:
    """A specification with its coefficients."""

    #: The model as it was given, and with the priors under which it was fitted or sampled.
    stated: S
    specification: S
    #: The arguments of ``fit()``, or those of ``sample()`` that set the priors.
    options: Arguments
    #: The maximum, or the posterior mode from which NUTS started.
    estimate: Estimate
    #: The coefficients, and the same with any group effects appended, as the likelihood of a row needs them.
    draws: Draws
    complete_draws: Draws
    chains: Chains | None = None

    @property
    def smoothing_rule(self) -> Smoothing:
        """How the smoothing parameters were set."""
        return self.stated.smoothing_rule(self.options["smoothing"])

    @property
    def smoothing_draws(self) -> Floats:
        """The smoothing parameters that go with each draw."""
        count = len(self.draws.vectors)
        if self.chains is None:
            return np.tile(self.estimate.smoothing_parameters, (count, 1))
        log_sds = self.chains.states[..., self.draws.chains.shape[-1] :]
        return np.exp(-2 * log_sds).reshape(count, -1)


def at_maximum[S: Specification](stated: S, specification: S, options: Arguments, estimate: Estimate) -> Fitted[S]:
    """Draw from the Gaussian approximation around a fit."""
    draws = GaussianApproximation(specification, estimate)
    return Fitted(stated, specification, options, estimate, draws, draws)


def sampled[S: Specification](
    stated: S, specification: S, options: Arguments, mode: Estimate, chains: Chains
) -> Fitted[S]:
    """Take the draws of NUTS."""
    size = chains.states.shape[-1] - len(mode.smoothing_parameters)
    draws = StoredDraws(chains.states[..., :size].copy(), None, mode.degrees_of_freedom)
    return Fitted(stated, specification, options, mode, draws, draws, chains)
