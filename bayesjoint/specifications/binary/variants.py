"""The same equations under another dependence: without its priors, with none at all, or with a correlation held."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError
from bayesjoint.parameters.choices import flatten
from bayesjoint.specifications.binary.specification import BinarySpecification
from bayesjoint.specifications.smoothing import SmoothingOption

_HELD = "held_cholesky_entry_"


def _stated_priors(specification: BinarySpecification) -> dict[str, object]:
    return flatten(specification.source.arguments["priors"] or {}, "priors")


def _other_priors(specification: BinarySpecification) -> dict[str, object]:
    """Give the stated priors, but for those that name the correlations or a dependence equation."""
    return {
        key: prior
        for key, prior in _stated_priors(specification).items()
        if key.strip() != "correlation" and key.rpartition(": ")[0].strip() not in specification.equations.dependence
    }


def has_dependence_priors(specification: BinarySpecification) -> bool:
    """Tell whether the variants leave out a prior that the model's own fit has."""
    return bool(specification.source.arguments["correlation_prior"]) or len(_other_priors(specification)) < len(
        _stated_priors(specification)
    )


def variant(
    specification: BinarySpecification, data: pd.DataFrame | None = None, **changes: object
) -> BinarySpecification:
    """Rebuild a model with another dependence structure, and without the priors that were stated for it."""

    def built(priors: dict[str, object]) -> BinarySpecification:
        return specification.rebuilt(data, correlation_prior=None, priors=priors, **changes)

    def applies(key: str) -> bool:
        try:
            built({key: priors[key]})
        except InputError:
            return False
        return True

    priors = _other_priors(specification)
    try:
        return built(priors)
    except InputError:  # A key without an equation may name a term that only the dependence had.
        return built({key: prior for key, prior in priors.items() if applies(key)})


def independent(specification: BinarySpecification) -> BinarySpecification:
    """Give the equations as if each were alone."""
    return variant(specification, copula="independent", dependence=None)


def holding(specification: BinarySpecification, pair: Sequence[str], correlation: float) -> BinarySpecification:
    """Hold one correlation. Its pair goes first, where the correlation is a function of one Cholesky entry."""
    equations = specification.equations
    order = [*pair, *(name for name in equations.structure.responses if name not in pair)]
    by_pair = {frozenset(name.split("~")): equations.formulas[name].text for name in equations.dependence}
    return variant(
        specification,
        specification.fitted_table().assign(**{_HELD: correlation / np.sqrt(1 - correlation**2)}),
        formulas=[f"`{name}` ~ {equations.formulas[name].text}" for name in order],
        links=[equations.links[equations.structure.responses.index(name)] for name in order],
        dependence=[
            f"0 + offset({_HELD})",
            *(by_pair[frozenset((first, last))] for last in order[2:] for first in pair),
        ],
    )


def shared_smoothing(strengths: pd.Series, specification: BinarySpecification) -> dict[tuple[str, str], float]:
    """Give a variant the smoothing parameters of the terms that it has too, whatever its order of the responses."""
    known = {(frozenset(equation.split("~")), term): value for (equation, term), value in strengths.dropna().items()}
    keys = {label: (frozenset(label[0].split("~")), label[1]) for label in specification.layout.penalty_labels()}
    return {label: known[key] for label, key in keys.items() if key in known}


def stated_smoothing(specification: BinarySpecification, option: SmoothingOption) -> pd.Series:
    """Give the smoothing parameters that ``smoothing=`` or a prior has fixed, and NaN for the others."""
    labels = specification.layout.penalty_labels()
    return pd.Series(specification.smoothing_rule(option).fixed, pd.Index(labels, tupleize_cols=False))


def naive_smoothing(
    specification: BinarySpecification, naive: BinarySpecification, option: SmoothingOption
) -> SmoothingOption:
    """Give the same ``smoothing=`` for a model that lacks the terms of the dependence."""
    if option is None or isinstance(option, str):
        return option
    return shared_smoothing(stated_smoothing(specification, option), naive)
