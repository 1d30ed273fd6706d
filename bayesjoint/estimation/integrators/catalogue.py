"""The integrators by the name that ``fit(method=)`` takes."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Literal

from bayesjoint.errors import InputError, check_choice, check_count
from bayesjoint.estimation.integrators.cross_entropy import CrossEntropyIntegrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.integrators.quadrature import QuadratureIntegrator

type Method = Literal["laplace", "quadrature", "cross_entropy"]
INTEGRATORS: dict[str, type[LaplaceIntegrator]] = {
    "laplace": LaplaceIntegrator,
    "quadrature": QuadratureIntegrator,
    "cross_entropy": CrossEntropyIntegrator,
}


def read_integrator(options: Mapping[str, Any]) -> LaplaceIntegrator:
    """Check the arguments of ``fit()``. An integrator's fields are named for those that it takes."""
    check_choice("method", options["method"], INTEGRATORS)
    check_count("random_seed", options["random_seed"], 0)
    chosen = INTEGRATORS[options["method"]]
    own = {field.name: options[field.name] for field in fields(chosen)}
    for method, other in INTEGRATORS.items():
        for name in {field.name for field in fields(other)} - {*own, "random_seed"}:
            if options[name] is not None:
                raise InputError(f"{name} applies to method={method!r} only.")
    return chosen(**own)
