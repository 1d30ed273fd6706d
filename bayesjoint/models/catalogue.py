"""The model classes by name, for model files and saved results."""

import inspect
from collections.abc import Callable, Collection

from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.models.base import AnyModel
from bayesjoint.models.binary import JointBinary
from bayesjoint.models.marked import MarkedProcess
from bayesjoint.models.multilevel import Multilevel
from bayesjoint.models.survival import Survival

MODELS: dict[str, type[AnyModel]] = {
    model.__name__: model for model in (JointBinary, Survival, Multilevel, MarkedProcess)
}


def check_keys(function: Callable[..., object], keys: Collection[str], supplied: str = "self") -> None:
    """Raise unless the keys are arguments of the function, and hold all that it requires but ``supplied``."""
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name != supplied}
    for key in keys:
        check_choice("key", key, parameters)
    if missing := [name for name, p in parameters.items() if p.default is p.empty and name not in keys]:
        raise InputError(f"the key {listing(missing)} is required.")


def model_class(name: str, arguments: Collection[str]) -> type[AnyModel]:
    """Find a model class, and check that it takes these arguments."""
    check_choice("model", name, MODELS)
    check_keys(MODELS[name], arguments, "data")
    return MODELS[name]
