"""The same equations under another dependence: without its priors, with none at all, or with a correlation held."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError
from bayesjoint.parameters.choices import flatten
from bayesjoint.specifications.smoothing import read_smoothing

if TYPE_CHECKING:
    from bayesjoint.models.binary import JointBinary

_HELD = "held_cholesky_entry_"


def _stated_priors(model: "JointBinary") -> dict[str, Any]:
    return flatten(model.arguments["priors"] or {}, "priors")


def _other_priors(model: "JointBinary") -> dict[str, Any]:
    """Give the stated priors, but for those that name the correlations or a dependence equation."""
    return {
        key: prior
        for key, prior in _stated_priors(model).items()
        if key.strip() != "correlation" and key.rpartition(": ")[0].strip() not in model.equations.dependence
    }


def has_dependence_priors(model: "JointBinary") -> bool:
    """Tell whether the variants leave out a prior that the model's own fit has."""
    return bool(model.arguments["correlation_prior"]) or len(_other_priors(model)) < len(_stated_priors(model))


def variant(model: "JointBinary", data: pd.DataFrame | None = None, **changes: Any) -> "JointBinary":
    """Rebuild a model with another dependence structure, and without the priors that were stated for it."""

    def built(priors: dict[str, Any]) -> "JointBinary":
        return model.rebuilt(data, correlation_prior=None, priors=priors, **changes)

    def applies(key: str) -> bool:
        try:
            built({key: priors[key]})
        except InputError:
            return False
        return True

    priors = _other_priors(model)
    try:
        return built(priors)
    except InputError:  # A key without an equation may name a term that only the dependence had.
        return built({key: prior for key, prior in priors.items() if applies(key)})


def independent(model: "JointBinary") -> "JointBinary":
    """Give the equations as if each were alone."""
    return variant(model, copula="independent", dependence=None)


def holding(model: "JointBinary", pair: Sequence[str], correlation: float) -> "JointBinary":
    """Hold one correlation. Its pair goes first, where the correlation is a function of one Cholesky entry."""
    equations = model.equations
    order = [*pair, *(name for name in equations.structure.responses if name not in pair)]
    by_pair = {frozenset(name.split("~")): equations.formulas[name].text for name in equations.dependence}
    return variant(
        model,
        model.fitted_table().assign(**{_HELD: correlation / np.sqrt(1 - correlation**2)}),
        formulas=[f"`{name}` ~ {equations.formulas[name].text}" for name in order],
        links=[equations.links[equations.structure.responses.index(name)] for name in order],
        dependence=[
            f"0 + offset({_HELD})",
            *(by_pair[frozenset((first, last))] for last in order[2:] for first in pair),
        ],
    )


def shared_smoothing(strengths: pd.Series, model: "JointBinary") -> dict[tuple[str, str], float]:
    """Give a variant the smoothing parameters of the terms that it has too, whatever its order of the responses."""
    known = {(frozenset(equation.split("~")), term): value for (equation, term), value in strengths.dropna().items()}
    keys = {label: (frozenset(label[0].split("~")), label[1]) for label in model.layout.penalty_labels()}
    return {label: known[key] for label, key in keys.items() if key in known}


def stated_smoothing(model: "JointBinary", option: Any) -> pd.Series:
    """Give the smoothing parameters that ``smoothing=`` or a prior has fixed, and NaN for the others."""
    labels = model.layout.penalty_labels()
    return pd.Series(read_smoothing(option, model.layout, model.groups).fixed, pd.Index(labels, tupleize_cols=False))


def naive_smoothing(model: "JointBinary", naive: "JointBinary", option: Any) -> Any:
    """Give the same ``smoothing=`` for a model that lacks the terms of the dependence."""
    if option is None or isinstance(option, str):
        return option
    return shared_smoothing(stated_smoothing(model, option), naive)
