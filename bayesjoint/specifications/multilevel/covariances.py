"""Setting up a multilevel model's covariances, and reading a fit of them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, listing
from bayesjoint.parameters.blocks import variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, parameter_places
from bayesjoint.parameters.defaults import default_sd
from bayesjoint.parameters.priors import Prior
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.layout import Layout


def make_covariances(terms: Sequence[GroupTerm], layout: Layout, choices: Choices, unit: float) -> list[Covariance]:
    """Give each bracket its place in the layout, with the effects numbered on from the layout's end."""
    named = Counter(f"{term.group}: {name}" for term in terms for name in term.parametric.names)
    if repeated := [name for name, count in named.items() if count > 1]:
        raise InputError(f"{listing(repeated)} is in two brackets. Keep one, as in (1 | g) + (0 + x | g).")
    sizes = [int(parameter_places(term.call.structure, len(term.parametric)).max()) + 1 for term in terms]
    positions = [
        layout.reserve(term.group, f"covariance of {term.call.text}", n) for term, n in zip(terms, sizes, strict=True)
    ]
    covariances = []
    first = len(layout)
    for term, own in zip(terms, positions, strict=True):
        names = term.parametric.names
        standardization = _standardization(term)
        alone = sum(other.group == term.group for other in terms) == 1
        effects = first + np.arange(len(term.levels) * len(names)).reshape(-1, len(names))
        first += effects.size
        sd_priors, correlation_prior, at_mean = _priors(term, standardization, choices, unit)
        covariances.append(
            Covariance(
                name=variable_name(term.group, *([] if alone else names[:1])),
                group=term.group,
                terms=names,
                levels=term.level_labels,
                structure=term.call.structure,
                positions=own,
                effects=effects,
                standardization=standardization,
                sd_priors=sd_priors,
                correlation_prior=correlation_prior,
                at_mean=at_mean,
            )
        )
    return covariances


def _standardization(term: GroupTerm) -> Floats:
    """Give the matrix that turns effects of standardized columns into effects of the columns as written."""
    if term.call.structure == "unstructured":
        return term.parametric.to_natural()
    magnitude = np.hypot(term.parametric.scale, term.parametric.centre)
    if term.call.structure == "common":
        magnitude[:] = np.sqrt(np.mean(magnitude**2))
    return np.diag(1 / magnitude)


def _priors(term: GroupTerm, standardization: Floats, choices: Choices, unit: float) -> tuple[list[Prior], Prior, bool]:
    """Give the priors of the standard deviations and of the correlations, and whether they hold at the mean.

    They do, unless one was stated for something that depends on the covariates' origins.
    """
    names = term.parametric.names
    sd_names = ["common"] if term.call.structure == "common" and len(names) > 1 else names

    def sd_priors(sizes: Floats) -> list[Prior]:
        return [
            choices.pick("group standard deviation", [term.group], [f"sd({name})", "sd"], default_sd(unit * size))
            for name, size in zip(sd_names, sizes, strict=False)
        ]

    correlation = Prior("lkj", (2.0,))
    if term.call.structure == "unstructured" and len(names) > 1:
        correlation = choices.pick("group correlation", [term.group], ["correlation"], correlation)
    at_mean = sd_priors(np.diag(standardization))
    moving = np.count_nonzero(standardization, axis=1) > 1
    if moving.any() and not correlation.stated and not any(at_mean[j].stated for j in np.flatnonzero(moving)):
        return at_mean, correlation, True
    return sd_priors(np.linalg.norm(standardization, axis=1)), correlation, False


def boundary_notes(covariance: Covariance, coefficients: Floats) -> list[str]:
    """Name the variances at zero and the correlations at ±1."""
    entries = coefficients[covariance.positions, None]
    group = covariance.group
    terms = covariance.terms
    sds = zip(covariance.sd_terms, covariance.sds(entries)[:, 0], strict=False)
    notes = [f"the variance of {term} by {group} is 0" for term, sd in sds if sd == 0]
    for (j, k), value in zip(covariance.pairs, covariance.correlations(entries)[:, 0], strict=True):
        if abs(value) > 1 - 1e-12:
            notes.append(f"the correlation of {terms[j]} and {terms[k]} by {group} is {value:+.0f}")
    if not notes and (entries[np.diag(covariance.places)] == 0).any():
        notes.append(f"the covariance matrix of {group} is singular")
    return notes
