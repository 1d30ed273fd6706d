"""The unpenalized terms of a predictor, in standardized columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import name_rows
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.terms.blocks import Dense, Indexed
from bayesjoint.terms.checks import Span
from bayesjoint.terms.coding import INTERCEPT as INTERCEPT
from bayesjoint.terms.coding import Coding, WideFactor
from bayesjoint.terms.design import Columns
from bayesjoint.terms.formula import Term
from bayesjoint.terms.hierarchy import Order, Sharing, lower_orders, residualizing


@dataclass(frozen=True, eq=False)
class Omitted:
    """Interaction columns that the others determine on the fitted rows, as an empty cell makes them."""

    coding: Coding
    #: What each equals there, in terms of the standardized columns.
    combinations: Floats
    #: How far from that a new row may be, and still be one of which the fit can speak.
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
    """Columns (x - centre) · residualizing / scale, whose coefficients depend on no covariate's unit or origin."""

    coding: Coding  # The columns x as they are written.
    centre: Floats
    #: Frees interactions and powers of their lower-order terms, as `hierarchy` describes.
    residualizing: Floats | None
    scale: Floats
    omitted: Omitted | None = None

    @classmethod
    def learn(
        cls, terms: Sequence[Term], frame: pd.DataFrame, weights: Floats, sharing: Sharing | None
    ) -> tuple[Self, Span]:
        """Freeze learned terms on the fitted rows, and give their span there. No ``sharing``, no residualizing."""
        coding = Coding.learn(terms, frame)
        if coding.wide:
            parametric, span = cls._beside_wide(coding, coding.wide, frame, weights, sharing)
            if not any(len(coding.columns[j].parts) > 1 for j in span.dependent_columns()):
                return parametric, span
        written = coding(frame)
        parametric, span = cls._standardizing(coding, written, weights, sharing)
        if omitted := [j for j in span.dependent_columns() if len(coding.columns[j].parts) > 1]:
            kept = [j for j in range(len(parametric)) if j not in omitted]
            parametric, span = cls._standardizing(coding.keeping(kept), written[:, kept], weights, sharing)
            parametric = replace(parametric, omitted=_omit(coding.keeping(omitted), written[:, omitted], span))
        return parametric, span

    @classmethod
    def _standardizing(
        cls, coding: Coding, written: Floats, weights: Floats, sharing: Sharing | None
    ) -> tuple[Self, Span]:
        shares = weights / weights.sum()
        varies = np.array([bool(column.parts) for column in coding.columns], dtype=bool)
        centre = shares @ written * varies * (not varies.all())
        sizes = np.sqrt(shares @ written**2)
        change = None
        if sharing is not None:
            lower = [tuple(j for j in below if varies[j]) for below in lower_orders(_orders(coding, written), sharing)]
            change = residualizing(written - centre, weights, lower, sizes) if any(lower) else None
        centred = written - centre if change is None else (written - centre) @ change
        scale = np.sqrt(shares @ centred**2)
        scale[scale <= 1e-13 * sizes] = np.inf
        _require_varying(coding, np.isinf(scale))
        parametric = cls(coding, centre, change, scale)
        matrix = centred / scale
        return parametric, Span(parametric.names, Columns.side_by_side([Dense(matrix)], np.zeros(len(matrix))), matrix)

    @classmethod
    def _beside_wide(
        cls, coding: Coding, wide: WideFactor, frame: pd.DataFrame, weights: Floats, sharing: Sharing | None
    ) -> tuple[Self, Span]:
        """Give what `_standardizing` would, from sums by level of the wide factor."""
        size = len(coding.columns)
        others = np.delete(np.arange(size), wide.columns)
        narrow = coding.keeping(others.tolist())
        rest, span = cls._standardizing(narrow, narrow(frame), weights, sharing)
        codes = wide.codes(frame)
        shares = np.bincount(codes, weights, len(wide.table)) / weights.sum()
        centre = np.empty(size)
        centre[others] = rest.centre
        centre[wide.columns] = shares @ wide.table
        scale = np.empty(size)
        scale[others] = rest.scale
        scale[wide.columns] = np.sqrt(shares @ (wide.table - centre[wide.columns]) ** 2)
        _require_varying(coding, scale == 0)
        change = None
        if rest.residualizing is not None:
            change = np.eye(size)
            change[np.ix_(others, others)] = rest.residualizing
        parametric = cls(coding, centre, change, scale)

        matrix = span.parametric.dense()[0]
        counts = np.bincount(codes, minlength=len(wide.table))[:, None]
        means = np.column_stack([np.bincount(codes, x, len(counts)) for x in matrix.T]) / np.maximum(counts, 1)
        within = np.linalg.qr(matrix - means[codes], mode="r")
        condensed = np.zeros((len(counts) + len(within), size))
        condensed[:, others] = np.vstack([np.sqrt(counts) * means, within])
        condensed[: len(counts), wide.columns] = np.sqrt(counts) * parametric.wide_table
        return parametric, Span(parametric.names, parametric._with_wide(wide, matrix, codes), condensed)

    @property
    def wide(self) -> WideFactor | None:
        """The factor whose columns are stored by level."""
        return None if self.omitted else self.coding.wide

    @cached_property
    def wide_table(self) -> Floats:
        """Its standardized columns at each level."""
        assert self.wide is not None
        return np.asarray((self.wide.table - self.centre[self.wide.columns]) / self.scale[self.wide.columns])

    def _with_wide(self, wide: WideFactor, others: Floats, codes: Integers) -> Columns:
        dense = Dense(others), np.delete(np.arange(len(self)), wide.columns)
        return Columns((dense, (Indexed(self.wide_table, len(wide.table), codes), wide.columns)), np.zeros(len(codes)))

    def columns(self, frame: pd.DataFrame) -> Columns:
        """Give the standardized columns on new rows."""
        if (wide := self.wide) is None:
            return Columns.side_by_side([Dense(self(frame))], np.zeros(len(frame)))
        others = np.delete(np.arange(len(self)), wide.columns)
        change = None if self.residualizing is None else self.residualizing[np.ix_(others, others)]
        rest = Parametric(self.coding.keeping(others.tolist()), self.centre[others], change, self.scale[others])
        return self._with_wide(wide, rest(frame), wide.codes(frame))

    def __len__(self) -> int:
        return len(self.coding.columns)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.coding.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        """The formula term that each column belongs to."""
        return tuple(column.term for column in self.coding.columns)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Give the standardized matrix on new rows."""
        centred = self.coding(frame) - self.centre
        matrix = (centred if self.residualizing is None else centred @ self.residualizing) / self.scale
        if self.omitted:
            self.omitted.check(frame, matrix)
        return matrix

    def to_natural(self) -> Floats:
        """Give the matrix that turns standardized coefficients into those of the columns as written."""
        matrix = (np.eye(len(self)) if self.residualizing is None else self.residualizing) / self.scale
        if INTERCEPT in self.names:
            matrix[self.names.index(INTERCEPT)] -= self.centre @ matrix
        return matrix


def _require_varying(coding: Coding, is_constant: Mask) -> None:
    constant = [coding.columns[j] for j in np.flatnonzero(is_constant)]
    if names := listing(column.name for column in constant if len(column.parts) < 2):
        raise InputError(f"{names} is the same in every row, so it has no effect to estimate. Remove it.")


def _orders(coding: Coding, written: Floats) -> list[Order]:
    """Give each column's order. A first term whose columns add up to one stands in for the intercept."""
    orders = coding.orders()
    terms = np.array([order.term for order in orders])
    for term in dict.fromkeys(terms.tolist()):
        if np.allclose(written[:, terms == term].sum(axis=1), 1):
            return [Order(term, frozenset(), 0) if order.term == term else order for order in orders]
    return orders


def _omit(coding: Coding, written: Floats, span: Span) -> Omitted:
    warn(
        f"Left out {listing(column.name for column in coding.columns)}, which the other terms determine in these rows,"
        " as when a combination of levels never occurs. Merge levels or drop the interaction, unless that is meant.",
        DataWarning,
    )
    return Omitted(
        coding, np.linalg.lstsq(span.parametric.dense()[0], written)[0], 1e-6 * np.ptp(written, axis=0) + 1e-9
    )
