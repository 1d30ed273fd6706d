"""An additive predictor: parametric columns, smooths and offsets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import DataWarning, located, warn
from bayesjoint.terms.aliasing import Span
from bayesjoint.terms.blocks import Block, Dense, cheapest
from bayesjoint.terms.design import Columns
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.learning import SmoothLearner
from bayesjoint.terms.parametric import Parametric
from bayesjoint.terms.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Blocks:
    """A predictor's terms on some rows, before their coefficients have a place in a model."""

    blocks: list[Block]
    offset: Floats

    def placed(self, positions: Integers) -> Columns:
        """Attach the positions of the predictor's coefficients."""
        places = np.split(positions, np.cumsum([block.width for block in self.blocks[:-1]], dtype=np.intp))
        return Columns.of(zip(self.blocks, places, strict=True), self.offset)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A right-hand side with its knots, levels and constraints frozen."""

    name: str
    formula: RightSide
    parametric: Parametric
    smooths: tuple[Smooth, ...]

    @classmethod
    def learn(cls, name: str, formula: RightSide, learner: SmoothLearner) -> tuple["Predictor", Blocks]:
        """Freeze a formula on the learner's rows, and give its blocks there."""
        with located(f"Equation {name!r}"):
            frame = learner.frame
            parametric, matrix = Parametric.learn(
                formula.parametric, formula.parametric_columns, frame, learner.weights
            )
            span = Span(parametric.names, matrix)
            built: list[tuple[Smooth, Block]] = []
            for call in formula.smooths:
                with located(call.label):
                    built += learner.learn(call, span)
            predictor = cls(name, formula, parametric, tuple(smooth for smooth, _ in built))
            predictor._warn_of_missing_main_effects()
            return predictor, Blocks([Dense(matrix), *(block for _, block in built)], predictor._offset(frame))

    def __call__(self, frame: pd.DataFrame) -> Blocks:
        """Give the blocks on new rows."""
        with located(f"Equation {self.name!r}"):
            smooths = [cheapest(smooth(frame)) for smooth in self.smooths]
            return Blocks([Dense(self.parametric(frame)), *smooths], self._offset(frame))

    @property
    def grouping_columns(self) -> set[str]:
        """The columns whose levels have random or spatial effects."""
        return {name for smooth in self.smooths if smooth.coordinates.levels for name in smooth.coordinates.columns}

    @property
    def factor_columns(self) -> set[str]:
        """The columns that some term reads as labels."""
        sources = [*self.parametric.factors.values()]
        sources += [
            smooth.multiplier.source for smooth in self.smooths if smooth.multiplier and smooth.multiplier.levels
        ]
        return self.grouping_columns | {name for source in sources for name in source.columns}

    @property
    def learned_transforms(self) -> bool:
        """Whether any expression, such as ``scale(x)``, took constants from the fitted rows."""
        parts = [part for call in self.formula.smooths for part in (*call.covariates, call.by) if part]
        return bool(self.parametric.spec.transform_state) or any(part.state for part in (*parts, *self.formula.offsets))

    def _offset(self, frame: pd.DataFrame) -> Floats:
        return sum((offset.numbers(frame) for offset in self.formula.offsets), np.zeros(len(frame)))

    def _warn_of_missing_main_effects(self) -> None:
        for smooth in self.smooths:
            by = smooth.multiplier
            centred_by_level = by is not None and by.levels and by.level == 0 and smooth.basis is not None
            if by and centred_by_level and not set(by.source.columns) <= set(self.parametric.columns):
                warn(
                    f"Equation {self.name!r}: each curve of {smooth.call} averages zero, so the levels have the"
                    f" same mean. Add {by.source.text} as a term unless that is meant.",
                    DataWarning,
                )
