"""The same equations under another dependence: without its priors, with none at all, or with a correlation held."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError
from bayesjoint.families.catalogue import name_of
from bayesjoint.parameters.choices import flatten
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.smoothing import SmoothingOption

_HELD = "held_cholesky_entry_"


def _split_priors(specification: JointSpecification) -> tuple[dict[str, object], bool]:
    """Give the stated priors but for those that name the correlations or a dependence equation, and whether any do."""
    stated = flatten(specification.source.arguments["priors"] or {}, "priors")
    others = {
        key: prior
        for key, prior in stated.items()
        if key.strip() != "correlation" and key.rpartition(": ")[0].strip() not in specification.equations.dependence
    }
    return others, len(others) < len(stated)


def has_dependence_priors(specification: JointSpecification) -> bool:
    """Tell whether the variants leave out a prior that the model's own fit has."""
    return specification.shrinkage is not None or _split_priors(specification)[1]


def variant(
    specification: JointSpecification, data: pd.DataFrame | None = None, **changes: object
) -> JointSpecification:
    """Rebuild a model with another dependence structure, and without the priors that were stated for it."""
    table = specification.fitted_table() if data is None else data

    def built(priors: dict[str, object]) -> JointSpecification:
        return specification.on_fitted_rows(table, correlation_prior=None, priors=priors, **changes)

    def applies(key: str) -> bool:
        try:
            built({key: priors[key]})
        except InputError:
            return False
        return True

    priors, _ = _split_priors(specification)
    try:
        return built(priors)
    except InputError:  # A key without an equation may name a term that only the dependence had.
        return built({key: prior for key, prior in priors.items() if applies(key)})


def independent(specification: JointSpecification) -> JointSpecification:
    """Give the equations as if each were alone."""
    return variant(specification, copula="independent", dependence=None)


def holding(specification: JointSpecification, pair: Sequence[str], correlation: float) -> JointSpecification:
    """Hold one correlation. Its pair goes first, where the correlation is a function of one Cholesky entry."""
    equations = specification.equations
    order = [*pair, *(name for name in equations.structure.responses if name not in pair)]
    structure = equations.structure
    rivalry = [len(structure.rivals(name)) for name in order]
    if rivalry[1] > min(rivalry[2:], default=np.inf):
        raise InputError("beside switching regimes and a further response, this pair's correlation cannot be held.")
    _, *others = (other for other in combinations(order, 2) if other[1] not in structure.rivals(other[0]))
    by_pair = {frozenset(name.split("~")): equations.formulas[name].text for name in equations.dependence}
    families = [name_of(equations.margins[name].family) for name in order]
    return variant(
        specification,
        specification.fitted_table().assign(**{_HELD: correlation / np.sqrt(1 - correlation**2)}),
        formulas=[f"`{name}` ~ {equations.formulas[name].text}" for name in order],
        links=[equations.margins[name].family.link.name for name in order],
        dependence=[f"0 + offset({_HELD})", *(by_pair[frozenset(other)] for other in others)],
        **({"families": families} if "families" in specification.source.arguments else {}),
    )


def shared_smoothing(strengths: pd.Series, specification: JointSpecification) -> dict[tuple[str, str], float]:
    """Give a variant the smoothing parameters of the terms that it has too, whatever its order of the responses."""
    known = {(frozenset(equation.split("~")), term): value for (equation, term), value in strengths.dropna().items()}
    keys = {label: (frozenset(label[0].split("~")), label[1]) for label in specification.layout.penalty_labels()}
    return {label: known[key] for label, key in keys.items() if key in known}


def stated_smoothing(specification: JointSpecification, option: SmoothingOption) -> pd.Series:
    """Give the smoothing parameters that ``smoothing=`` or a prior has fixed, and NaN for the others."""
    labels = specification.layout.penalty_labels()
    return pd.Series(specification.smoothing_rule(option).fixed, pd.Index(labels, tupleize_cols=False))
