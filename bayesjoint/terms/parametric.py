"""The unpenalized terms of a predictor, in standardized columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import name_rows
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.terms.aliasing import dependent_columns
from bayesjoint.terms.coding import INTERCEPT as INTERCEPT
from bayesjoint.terms.coding import Coding
from bayesjoint.terms.formula import Term
from bayesjoint.terms.hierarchy import Order, Sharing, lower_orders, residualizing


@dataclass(frozen=True, eq=False)
class Omitted:
    """Interaction columns that the others determine on the fitted rows, as an empty cell makes them.

    Attributes
    ----------
    combinations : ndarray
        What each equals there, in terms of the standardized columns.
    tolerances : ndarray
        How far from that a new row may be, and still be one of which the fit can speak.
    """

    coding: Coding
    combinations: Floats
    tolerances: Floats

    def check(self, frame: pd.DataFrame, standardized: Floats) -> None:
        """Refuse rows whose prediction would need an omitted coefficient."""
        beyond = np.abs(self.coding(frame) - standardized @ self.combinations) > self.tolerances
        if beyond.any():
            names = listing(self.coding.columns[j].name for j in np.flatnonzero(beyond.any(axis=0)))
            raise InputError(
                f"the fitted rows say nothing of {names}, which {name_rows(frame, beyond.any(axis=1))} would need."
                " Leave those rows out, merge levels, or drop the interaction."
            )


@dataclass(frozen=True, eq=False)
class Parametric:
    """Columns (x - centre) · residualizing / scale, whose coefficients depend on no covariate's unit or origin.

    Attributes
    ----------
    coding : Coding
        The columns x as they are written.
    residualizing : ndarray or None
        Frees interactions and powers of their lower-order terms, as `hierarchy` describes.
    """

    coding: Coding
    centre: Floats
    residualizing: Floats | None
    scale: Floats
    omitted: Omitted | None = None

    @classmethod
    def learn(
        cls, terms: Sequence[Term], frame: pd.DataFrame, weights: Floats, sharing: Sharing | None
    ) -> tuple[Self, Floats]:
        """Freeze learned terms on the fitted rows, and give the matrix there. No ``sharing``, no residualizing."""
        coding = Coding.learn(terms, frame)
        written = coding(frame)
        parametric = cls._standardizing(coding, written, weights, sharing)
        matrix = parametric._standardized(written)
        interactions = [j for j, column in enumerate(coding.columns) if len(column.parts) > 1]
        if interactions and (omitted := sorted(set(dependent_columns(matrix)) & set(interactions))):
            kept = [j for j in range(len(parametric)) if j not in omitted]
            parametric = cls._standardizing(coding.keeping(kept), written[:, kept], weights, sharing)
            matrix = parametric._standardized(written[:, kept])
            parametric = replace(parametric, omitted=_omit(coding.keeping(omitted), written[:, omitted], matrix))
        return parametric, matrix

    @classmethod
    def _standardizing(cls, coding: Coding, written: Floats, weights: Floats, sharing: Sharing | None) -> Self:
        shares = weights / weights.sum()
        varies = np.array([bool(column.parts) for column in coding.columns], dtype=bool)
        centre = shares @ written * varies * (not varies.all())
        sizes = np.sqrt(shares @ written**2)
        change = None
        if sharing is not None:
            lower = [tuple(j for j in below if varies[j]) for below in lower_orders(_orders(coding, written), sharing)]
            change = residualizing(written - centre, weights, lower, sizes) if any(lower) else None
        unscaled = cls(coding, centre, change, np.ones(len(centre)))
        scale = np.sqrt(shares @ unscaled._standardized(written) ** 2)
        flat = scale <= 1e-13 * sizes
        if constant := [
            column.name for column, same in zip(coding.columns, flat, strict=True) if same and len(column.parts) < 2
        ]:
            raise InputError(
                f"{listing(constant)} is the same in every row, so it has no effect to estimate. Remove it."
            )
        return replace(unscaled, scale=np.where(flat, np.inf, scale))

    def __len__(self) -> int:
        return len(self.coding.columns)

    @property
    def names(self) -> tuple[str, ...]:
        """Each column's label."""
        return tuple(column.name for column in self.coding.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        """The formula term that each column belongs to."""
        return tuple(column.term for column in self.coding.columns)

    def _standardized(self, written: Floats) -> Floats:
        centred = written - self.centre
        return (centred if self.residualizing is None else centred @ self.residualizing) / self.scale

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Give the standardized matrix on new rows."""
        matrix = self._standardized(self.coding(frame))
        if self.omitted:
            self.omitted.check(frame, matrix)
        return matrix

    def to_natural(self) -> Floats:
        """Give the matrix that turns standardized coefficients into those of the columns as written."""
        matrix = (np.eye(len(self)) if self.residualizing is None else self.residualizing) / self.scale
        if INTERCEPT in self.names:
            matrix[self.names.index(INTERCEPT)] -= self.centre @ matrix
        return matrix


def _orders(coding: Coding, written: Floats) -> list[Order]:
    """Give each column's order. A first term whose columns add up to one stands in for the intercept."""
    orders = coding.orders()
    terms = np.array([order.term for order in orders])
    for term in dict.fromkeys(terms.tolist()):
        if np.allclose(written[:, terms == term].sum(axis=1), 1):
            return [Order(term, frozenset(), 0) if order.term == term else order for order in orders]
    return orders


def _omit(coding: Coding, written: Floats, standardized: Floats) -> Omitted:
    warn(
        f"Left out {listing(column.name for column in coding.columns)}, which the other terms determine in these rows,"
        " as when a combination of levels never occurs. Merge levels or drop the interaction, unless that is meant.",
        DataWarning,
    )
    return Omitted(coding, np.linalg.lstsq(standardized, written)[0], 1e-6 * np.ptp(written, axis=0) + 1e-9)
