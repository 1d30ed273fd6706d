"""The rows' own scatter: its size, and the data that cannot tell it from the groups' or that have none."""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, listing
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.families.base import Family
from bayesjoint.terms.design import Design
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.layout import Layout

#: Scatter that is this share of the response's size is rounding error, and this share of its spread as good as none.
_ROUNDING = 1e-14
_NONE = 1e-5


def check_replication(terms: Sequence[GroupTerm], family: Family, rows: int) -> None:
    """Refuse an effect for each row, unless the rows are counts, whose mean fixes their own variance."""
    lone = [term.group for term in terms if len(term.levels) == rows]
    if lone and (family.categories is not None or not family.discrete):
        data = "0/1" if family.binary else family
        raise InputError(
            f"{listing(lone)} has one row a level, from which {data} data cannot tell a variance. Remove it."
        )


def residual_spread(loglik: GroupedRows, family: Family, layout: Layout) -> float:
    """Give a normal response's standard deviation around the least squares fit of its unpenalized terms."""
    columns = loglik.design.predictors[0]
    design = Design([columns])
    y = family.modelled(loglik.response[0])
    free = ~layout.penalties.any(axis=0)
    inverse = np.linalg.pinv(design.hessian(loglik.weights[None, None], len(layout)) * np.outer(free, free))
    coefficients = np.zeros(len(layout))
    for _ in range(2):  # The second pass removes the rounding error of the first.
        coefficients += inverse @ design.gradient((loglik.weights * (y - columns(coefficients)))[None], len(layout))
    spread = np.sqrt(np.average((y - columns(coefficients)) ** 2, weights=loglik.weights))
    if not spread > _ROUNDING * np.abs(y).max():
        raise InputError("the terms fit the response exactly, which leaves no variance to estimate. Remove some.")
    return float(spread)


def has_no_scatter(marginal: Laplace, family: Family, coefficients: Floats) -> bool:
    """Tell whether a continuous response's own variance has run to zero in some rows."""
    y = family.modelled(marginal.loglik.response[0])
    with np.errstate(all="ignore"):
        variances = family.latent_variance(y.mean(keepdims=True), marginal.predictors(coefficients)[1])
    return bool(variances.min() < _NONE**2 * family.link.function(y).var())
