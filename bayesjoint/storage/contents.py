"""What a saved file holds beside ArviZ's groups."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.specifications.source import Arguments, Source


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a result is rebuilt from, without a refit.

    Attributes
    ----------
    model : str
        The name of the model's class.
    stated_blocks, blocks : sequence of ParameterBlock
        The model's priors, and those under which it was fitted or sampled.
    fingerprint : pair of ndarray
        A coefficient vector, and what the model made of it.
    states, refits : ndarray or None
        The draws of NUTS, or of a bootstrap.
    """

    model: str
    source: Source
    stated_blocks: Sequence[ParameterBlock]
    blocks: Sequence[ParameterBlock]
    options: Arguments
    estimate: Estimate
    fingerprint: tuple[Floats, Floats]
    states: Floats | None = None
    refits: Floats | None = None
