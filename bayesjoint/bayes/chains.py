"""What goes into the sampler and what comes out."""

from dataclasses import dataclass
from typing import Any

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice, check_count


@dataclass(frozen=True)
class SamplerOptions:
    """The options of ``sample()`` that concern NUTS."""

    draws: int
    tune: int
    chains: int
    random_seed: int | None
    target_accept: float
    sampler: str
    progressbar: bool

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains"):
            check_count(name, getattr(self, name))
        if self.random_seed is not None:
            check_count("random_seed", self.random_seed, 0)
        check_choice("sampler", self.sampler, ("nutpie", "pymc"))
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


@dataclass(frozen=True, eq=False)
class Chains:
    """What NUTS drew."""

    #: Of shape (chain, draw, entry): the coefficients, any group effects, the smooths' log standard deviations.
    states: Floats
    #: The sampler's diagnostics, as an xarray Dataset.
    statistics: Any
