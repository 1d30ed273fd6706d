"""From formulas and rows to a layout and its design."""

from collections.abc import Collection, Mapping

import numpy as np

from bayesjoint.arrays import Mask
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.data.rows import Sample
from bayesjoint.errors import InputError
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.layout import Layout, Penalized
from bayesjoint.terms.learning import SmoothLearner
from bayesjoint.terms.predictor import Predictor


def assemble(
    formulas: Mapping[str, RightSide],
    rows: Sample,
    neighbors: Mapping[str, Neighbors],
    active: Mapping[str, Mask] = {},
    shared: Collection[str] = (),
    extras: Mapping[str, Penalized] = {},
) -> tuple[Layout, Design]:
    """Freeze each formula on the rows where it is ``active`` (by default all). It is zero in the others."""
    learners: dict[bytes, SmoothLearner] = {}
    learned = []
    for name, formula in formulas.items():
        present = active.get(name, np.ones(len(rows), dtype=bool))
        if not present.any():
            raise InputError(f"Equation {name!r} applies to no row. Check observed_if.")
        if (key := present.tobytes()) not in learners:
            frame = rows.frame if present.all() else rows.frame[present]
            learners[key] = SmoothLearner(frame, rows.weights[present], neighbors)
        with serial_blas():
            learned.append((*Predictor.learn(name, formula, learners[key]), present))
    layout = Layout([predictor for predictor, _, _ in learned], shared, extras)
    return layout, Design([blocks.placed(layout.positions[p.name]).spread(present) for p, blocks, present in learned])
