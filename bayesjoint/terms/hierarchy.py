"""Freeing each column of the lower-order columns that it contains.

Moving a covariate's origin adds lower-order columns to an interaction or a power: t·(year + c) = t·year + c·t. What is
left of a column after regressing it on those does not change. It is therefore well conditioned, whatever the origin,
and a prior on its coefficient means the same thing.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats

#: A remainder this small beside a column's own values is rounding error.
_ROUNDING = 1e-13


class Order(NamedTuple):
    """A column's term, the covariates that it reads, and its degree in them."""

    term: str
    reads: frozenset[str]
    degree: float


class Sharing(NamedTuple):
    """The terms whose coefficients several equations share, and the terms that all of those equations have."""

    shared: Collection[str] = ()
    common: Collection[str] = ()

    def allows(self, term: str, lower: str) -> bool:
        """Tell whether a term can be freed of a lower one and leave the shared coefficients the same in all."""
        return lower in self.common if term in self.shared else lower not in self.shared


def lower_orders(orders: Sequence[Order], sharing: Sharing) -> list[tuple[int, ...]]:
    """List for each column the columns of lower order in the same covariates."""
    positions: dict[Order, list[int]] = defaultdict(list)
    for position, order in enumerate(orders):
        positions[order].append(position)

    def below(order: Order) -> tuple[int, ...]:
        lower = (other for other in positions if other.degree < order.degree and other.reads <= order.reads)
        return tuple(j for other in lower if sharing.allows(order.term, other.term) for j in positions[other])

    found = {order: below(order) for order in positions}
    return [found[order] for order in orders]


def residualizing(matrix: Floats, weights: Floats, lower: Sequence[tuple[int, ...]], sizes: Floats) -> Floats:
    """Give the matrix that takes out of each column its regression on its ``lower`` ones.

    A column of which nothing would be left, beside its root mean square in ``sizes``, stays as it is.
    """
    targets = defaultdict(list)
    for position, regressors in enumerate(lower):
        if regressors:
            targets[regressors].append(position)
    change = np.eye(len(lower))
    root = np.sqrt(weights / weights.sum())[:, None]
    for regressors, columns in targets.items():
        basis = root * matrix[:, regressors]
        values = root * matrix[:, columns]
        lengths = np.linalg.norm(basis, axis=0) + 1e-300
        slopes = np.linalg.lstsq(basis / lengths, values, rcond=_ROUNDING)[0] / lengths[:, None]
        left = np.linalg.norm(values - basis @ slopes, axis=0)
        change[np.ix_(regressors, columns)] = -slopes * (left > 10 * _ROUNDING * sizes[columns])
    return change
