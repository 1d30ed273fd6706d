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
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.hierarchy import Sharing
from bayesjoint.terms.layout import Layout, Penalized
from bayesjoint.terms.learning import SmoothLearner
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
    predictors = []
    designs = {}
    sharing = Sharing(shared, set.intersection(*(set(formula.labels) for formula in formulas.values())))
    for name, formula in formulas.items():
        present = _picked(rules.get(name), rows.frame)
        if not present.any():
            raise InputError(f"Equation {name!r} applies to no row. Check observed_if.")
        if (key := present.tobytes()) not in learners:
            frame = rows.frame if present.all() else rows.frame[present]
            tally = partial(rows.tally, rule=rules.get(name))
            learners[key] = SmoothLearner(frame, rows.weights[present], neighbors, tally)
        with serial_blas():
            predictor, columns = Predictor.learn(name, formula, learners[key], sharing)
        predictors.append(predictor)
        designs[name] = columns.spread(present)
    layout = Layout(predictors, shared, extras)
    if any(p.formula.calls(TRANSFORMS) != formulas[name].calls(TRANSFORMS) for name, p in layout.predictors.items()):
        rows.require_in_memory("a transform that learns from the data, such as scale(), poly() or bs(),")
    return layout, Design([columns.placed(layout.positions[name]) for name, columns in designs.items()])


def design_on(layout: Layout, frame: pd.DataFrame, rules: Mapping[str, RowRule] = {}) -> Design:
    """Give a frozen layout's design on other complete rows."""
    return Design([layout.columns_in(name, frame, _picked(rules.get(name), frame)) for name in layout.predictors])


def _picked(rule: RowRule | None, frame: pd.DataFrame) -> Mask:
    return rule(frame) if rule else np.ones(len(frame), dtype=bool)
