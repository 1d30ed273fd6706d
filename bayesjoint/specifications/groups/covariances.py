"""The covariances of group effects: setting them up, and finding those that a fit leaves at a boundary or unbounded."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.errors import InputError, listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.parameters.blocks import variable_name
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.covariance import Covariance, parameter_places
from bayesjoint.parameters.defaults import default_sd
from bayesjoint.parameters.priors import Prior
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.layout import Layout

#: Effects this many times the link's own scale leave it almost no part in the outcomes.
_OVERWHELMING = 3.0
#: A bracket's columns are restored from standardized ones, so their zeros are zero only to this share of the largest.
_ROUNDING = 1e-12


def make_covariances(
    terms: Sequence[GroupTerm], layout: Layout, choices: Choices, unit: float, spread: float = 1.0
) -> Iterator[Covariance]:
    """Give each bracket its place in the layout, with the effects numbered on from the layout's end.

    Default priors are in the ``unit``, and the parameters in that of the ``spread``, where a search starts.
    """
    named = Counter(f"{term.group}: {name}" for term in terms for name in term.parametric.names)
    if repeated := [name for name, count in named.items() if count > 1]:
        raise InputError(f"{listing(repeated)} is in two brackets. Keep one, as in (1 | g) + (0 + x | g).")
    sizes = [int(parameter_places(term.call.structure, len(term.parametric)).max()) + 1 for term in terms]
    positions = [
        layout.reserve(term.group, f"covariance of {term.call.text}", n) for term, n in zip(terms, sizes, strict=True)
    ]
    first = len(layout)
    for term, own in zip(terms, positions, strict=True):
        names = term.parametric.names
        standardization = spread * _standardization(term)
        alone = sum(other.group == term.group for other in terms) == 1
        effects = first + np.arange(len(term.levels) * len(names)).reshape(-1, len(names))
        first += effects.size
        sd_priors, correlation_prior, at_mean = _priors(term, standardization, choices, unit / spread)
        yield Covariance(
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


def ran_away(covariance: Covariance, estimate: Estimate) -> bool:
    """Tell whether the search found no top along a covariance."""
    return bool(np.isin(estimate.faults[covariance.positions], [Fault.AT_LIMIT, Fault.UNBOUNDED]).any())


def separated_variances(
    pulls: tuple[Mask, Mask], scale: float, rows: GroupedRows, covariances: Sequence[Covariance], estimate: Estimate
) -> list[Covariance]:
    """Find the brackets whose likelihood keeps rising with their variance, given a family's `pulls` and link's scale.

    An approximate likelihood turns down somewhere even so, which is why the data are asked, and not only the search.
    """
    found = []
    large = []
    for covariance, codes, matrix in brackets(rows, covariances):
        free = np.resize([p.family == "flat" or not p.stated for p in covariance.sd_priors], matrix.shape[1])
        factor = covariance.factor(estimate.coefficients[covariance.positions, None])[..., 0]
        variance = np.average(((matrix @ factor) ** 2).sum(axis=1), weights=rows.weights)
        overwhelming = variance > (_OVERWHELMING * scale) ** 2
        # Rows where a column is zero hold the other coefficients in place, and can keep its variance finite.
        columns = [column for column in matrix.T[free] if overwhelming or column.all()]
        if ran_away(covariance, estimate) or any(_one_outcome(*pulls, codes, column) for column in columns):
            found.append(covariance)
        elif overwhelming and free.all():
            large.append(covariance)
    if found or not large or estimate.faults.any():
        return found
    if len(rows.design.predictors) > 1:  # The predictor's sign alone does not give the outcome.
        return []
    return large if _separated_by_effects(*pulls, Laplace(rows, covariances), estimate) else []


def brackets(rows: GroupedRows, covariances: Sequence[Covariance]) -> Iterator[tuple[Covariance, Integers, Floats]]:
    """Give each bracket's covariance, levels and columns."""
    for covariance, codes, matrix in zip(covariances, rows.codes, rows.matrices, strict=True):
        yield covariance, codes, matrix * (np.abs(matrix) > _ROUNDING * np.abs(matrix).max(axis=0))


def _one_outcome(up: Mask, down: Mask, codes: Integers, column: Floats) -> bool:
    """Tell whether, in every group, one sign of this column's effect suits every row."""
    rising = np.bincount(codes, up & (column > 0) | down & (column < 0))
    falling = np.bincount(codes, up & (column < 0) | down & (column > 0))
    return not (rising * falling).any()


def _separated_by_effects(up: Mask, down: Mask, marginal: Laplace, estimate: Estimate) -> bool:
    """Tell whether the group effects can predict every outcome, although they are fewer than the outcomes."""
    if (up & down).any() or marginal.size >= len(marginal.matrix):
        return False
    for scale in (1, 3, 10, 30):  # The larger the coefficients, the less the effects are shrunk.
        if (mode := marginal.mode(scale * estimate.coefficients)) is None:
            break
        predictor = mode.fixed[0] + mode.shifts
        if (predictor[up] >= 0).all() and (predictor[down] <= 0).all():
            return True
    return False
