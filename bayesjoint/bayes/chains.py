"""What goes into the sampler and what comes out."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from xarray import Dataset

_ARVIZ_NAMES = {
    "depth": "tree_depth",
    "logp": "lp",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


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
        least = {"draws": 1, "tune": 1, "chains": 1} | ({} if self.random_seed is None else {"random_seed": 0})
        for name, bound in least.items():
            check_count(name, getattr(self, name), bound)
            object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's integers can overflow in a sampler.
        check_choice("sampler", self.sampler, ("nutpie", "pymc"))
        if not (isinstance(self.target_accept, numbers.Real) and 0 < float(self.target_accept) < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")
        object.__setattr__(self, "target_accept", float(self.target_accept))


@dataclass(frozen=True, eq=False)
class Chains:
    """What NUTS drew."""

    #: Of shape (chain, draw, entry): the coefficients, any group effects, the smooths' log standard deviations.
    states: Floats
    #: The sampler's diagnostics, as an xarray Dataset.
    statistics: "Dataset"

    @property
    def statistics_for_arviz(self) -> "Dataset":
        """The diagnostics, with nutpie's also under the names that ArviZ looks for."""
        known = {theirs: self.statistics[own] for own, theirs in _ARVIZ_NAMES.items() if own in self.statistics}
        return self.statistics.assign(known)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions."""
        return int(self.statistics["diverging"].sum())
