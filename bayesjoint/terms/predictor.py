"""An additive predictor: parametric columns, smooths and offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, located, warn
from bayesjoint.terms.blocks import Block, cheapest
from bayesjoint.terms.checks import warn_of_wild_values
from bayesjoint.terms.design import Columns
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.hierarchy import Order, Sharing, lower_orders, residualizing
from bayesjoint.terms.learning import SmoothLearner
from bayesjoint.terms.parametric import Parametric
from bayesjoint.terms.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Predictor:
    """A right-hand side with its knots, levels and constraints frozen."""

    name: str
    formula: RightSide
    parametric: Parametric
    smooths: tuple[Smooth, ...]
    #: Maps the unpenalized coefficients to those of columns that are also free of the lower-order terms that smooths
    #: hold. It is None if they are free already.
    prior_basis: Floats | None
    mean_offset: float
    #: What a coefficient of 1 adds: a response's standard deviation, if the predictor is on its scale.
    unit: float = 1.0

    @classmethod
    def learn(cls, name: str, formula: RightSide, learner: SmoothLearner, sharing: Sharing) -> tuple[Self, Columns]:
        """Freeze a formula on the learner's rows, and give its columns there."""
        frame = learner.frame
        weights = learner.weights
        with located(f"Equation {name!r}"):
            formula = formula.learned(frame, weights)
            parametric, span = Parametric.learn(formula.parametric, frame, weights, sharing)
            for factor in parametric.coding.factors:
                if factor.levels is None and factor.expression.is_column:
                    warn_of_wild_values(factor.expression(frame))
            span.require_independent()
            built: list[tuple[Smooth, Block]] = []
            for call in formula.smooths:
                with located(call.label):
                    built += learner.learn(call, span)
            basis = _prior_basis(parametric, span.parametric, built, weights, sharing)
            offset = formula.offset(frame)
            smooths = tuple(smooth for smooth, _ in built)
            predictor = cls(name, formula, parametric, smooths, basis, float(np.average(offset, weights=weights)))
            predictor._warn_of_missing_main_effects()
            return predictor, _joined(span.parametric, [block for _, block in built], offset)

    def __call__(self, frame: pd.DataFrame) -> Columns:
        """Give the columns on new rows, before their coefficients have a place in a model."""
        with located(f"Equation {self.name!r}"):
            smooths = [cheapest(smooth(frame)) for smooth in self.smooths]
            columns = _joined(self.parametric.columns(frame), smooths, self.formula.offset(frame))
        return columns.in_unit(self.unit)

    @property
    def grouping_columns(self) -> set[str]:
        """The columns whose levels have random or spatial effects."""
        return {name for smooth in self.smooths for factor in smooth.coordinates.grouping for name in factor.columns}

    @property
    def factors(self) -> list[Expression]:
        """The expressions whose values some term reads as labels."""
        parametric = [factor.expression for factor in self.parametric.coding.factors if factor.levels]
        by = [smooth.multiplier.source for smooth in self.smooths if smooth.multiplier and smooth.multiplier.levels]
        return parametric + by

    @property
    def factor_columns(self) -> set[str]:
        """The columns whose own values some term reads as labels."""
        return self.grouping_columns | {factor.columns[0] for factor in self.factors if factor.is_column}

    def _warn_of_missing_main_effects(self) -> None:
        parametric = {name for factor in self.parametric.coding.factors for name in factor.expression.columns}
        for smooth in {smooth.call: smooth for smooth in self.smooths if smooth.sums_to_zero}.values():
            if (by := smooth.multiplier) and not set(by.source.columns) <= parametric:
                warn(
                    f"Equation {self.name!r}: each curve of {smooth.call} averages zero, so the levels have the"
                    f" same mean. Add {by.source.text} as a term unless that is meant.",
                    DataWarning,
                )


def _joined(parametric: Columns, smooths: Sequence[Block], offset: Floats) -> Columns:
    first = sum(block.width for block, _ in parametric.pieces)
    starts = np.cumsum([first, *(block.width for block in smooths)])
    placed = [(block, np.arange(start, start + block.width)) for block, start in zip(smooths, starts, strict=False)]
    return Columns.of([*parametric.pieces, *placed], offset)


def _prior_basis(
    parametric: Parametric, own: Columns, built: Sequence[tuple[Smooth, Block]], weights: Floats, sharing: Sharing
) -> Floats | None:
    """Extend the residualizing to the smooths' unpenalized columns, as in ``s(x) + year + x:year``.

    The design itself cannot do that: a smooth's curve must stay the one at zero of the other covariates.
    """
    orders = parametric.coding.orders()
    trends = []
    interacts = []
    for smooth, block in built:
        by = smooth.multiplier
        reads = frozenset([*smooth.coordinates.columns, *(by.source.columns if by else ())])
        for rank, position in enumerate(np.flatnonzero(~smooth.penalties.any(axis=0))):
            interacts.append(by is not None and not by.levels)
            orders.append(Order(smooth.call, reads, 1 + bool(by) + rank * interacts[-1]))
            trends.append((block, np.eye(1, len(smooth), position)[0]))
    first = len(parametric)
    lower = lower_orders(orders, sharing)
    lower[:first] = [below if max(below, default=0) >= first else () for below in lower[:first]]
    lower[first:] = [below if wanted else () for below, wanted in zip(lower[first:], interacts, strict=True)]
    if not any(lower):
        return None
    columns = np.column_stack([own(np.eye(first)).T, *(block.times(unit) for block, unit in trends)])
    change = residualizing(columns, weights, lower, np.ones(len(orders)))
    spreads = np.sqrt(weights @ (columns @ change) ** 2 / weights.sum())
    return np.asarray(np.where(list(map(bool, lower)), spreads, 1)[:, None] * np.linalg.inv(change))
