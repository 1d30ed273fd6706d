"""How group effects are integrated out of a likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from bayesjoint.errors import InputError, check_choice, check_count
from bayesjoint.estimation.cross_entropy import Settings

type Method = Literal["laplace", "quadrature", "cross_entropy"]


@dataclass(frozen=True)
class Integrator:
    """A method with its options."""

    method: Method = "laplace"
    nodes: int | None = None
    settings: Settings = field(default_factory=Settings)
    seed: int = 0

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> Self:
        """Check the arguments of ``fit()``."""
        check_choice("method", options["method"], ("laplace", "quadrature", "cross_entropy"))
        check_count("random_seed", options["random_seed"], 0)
        for name, owner in (("nodes", "quadrature"), ("cross_entropy", "cross_entropy")):
            if options[name] is not None and options["method"] != owner:
                raise InputError(f"{name} applies to method={owner!r} only.")
        settings = Settings.read(dict(options["cross_entropy"] or {}))
        return cls(options["method"], options["nodes"], settings, options["random_seed"])
