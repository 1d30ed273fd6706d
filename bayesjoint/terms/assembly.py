"""From formulas and rows to a layout and its design."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayesjoint.arrays import Mask
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.data.rows import FittedRows, RowRule
from bayesjoint.errors import InputError
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.hierarchy import Sharing
from bayesjoint.terms.layout import Layout, Penalized
from bayesjoint.terms.learning import SmoothLearner
from bayesjoint.terms.nodes import Call, walk
from bayesjoint.terms.predictor import Predictor
from bayesjoint.terms.transforms import TRANSFORMS


def assemble(
    formulas: Mapping[str, RightSide],
    rows: FittedRows,
    neighbors: Mapping[str, Neighbors],
    rules: Mapping[str, RowRule] = {},
    shared: Collection[str] = (),
    extras: Mapping[str, Penalized] = {},
) -> tuple[Layout, Design]:
    """Freeze each formula on the rows that its rule picks, by default all. It is zero in the others."""
    learners: dict[bytes, SmoothLearner] = {}
    learned = []
    sharing = Sharing(shared, set.intersection(*(set(formula.labels) for formula in formulas.values())))
    for name, formula in formulas.items():
        present = _picked(rules.get(name), rows.frame)
        if not present.any():
            raise InputError(f"Equation {name!r} applies to no row. Check observed_if.")
        if (key := present.tobytes()) not in learners:
            frame = rows.frame if present.all() else rows.frame[present]
            learners[key] = SmoothLearner(
                frame, rows.weights[present], neighbors, partial(rows.tally, rule=rules.get(name))
            )
        with serial_blas():
            learned.append((*Predictor.learn(name, formula, learners[key], sharing), present))
    layout = Layout([predictor for predictor, _, _ in learned], shared, extras)
    if any(_took_constants(formula, layout.predictors[name].formula) for name, formula in formulas.items()):
        rows.require_in_memory("a transform that learns from the data, such as scale(), poly() or bs(),")
    return layout, Design([blocks.placed(layout.positions[p.name]).spread(present) for p, blocks, present in learned])


def design_on(layout: Layout, frame: pd.DataFrame, rules: Mapping[str, RowRule] = {}) -> Design:
    """Give a frozen layout's design on other complete rows."""
    predictors = []
    for name in layout.predictors:
        present = _picked(rules.get(name), frame)
        predictors.append(
            layout.columns(name, frame[present]).spread(present) if present.any() else Columns((), np.zeros(len(frame)))
        )
    return Design(predictors)


def _took_constants(formula: RightSide, learned: RightSide) -> bool:
    def transforms(side: RightSide) -> list[Call]:
        parts = (part for expression in side.expressions for part in walk(expression.node))
        return [part for part in parts if isinstance(part, Call) and part.function in TRANSFORMS]

    return transforms(formula) != transforms(learned)


def _picked(rule: RowRule | None, frame: pd.DataFrame) -> Mask:
    return rule(frame) if rule else np.ones(len(frame), dtype=bool)
