"""A survival model's coefficients for the columns as they are written, with what the baselines add to them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT, Parametric


def curves_by_column(parametric: Parametric, baselines: Baselines, frame: pd.DataFrame) -> dict[str, Floats]:
    """Give the combination of the baselines' curves that multiplies each column that has one."""
    if len(baselines.positions) == 1:
        return {INTERCEPT: np.ones(1)}
    combinations = parametric.to_natural() @ np.linalg.lstsq(parametric(frame), baselines.multipliers(frame))[0]
    varying = [term.label for term in baselines.varying]
    columns = zip(parametric.coding.orders(), parametric.names, combinations, strict=True)
    return {name: row for order, name, row in columns if order.term in varying or order.reads <= {baselines.strata}}


def natural_coefficients(
    layout: Layout, baselines: Mapping[str, Baselines], frame: pd.DataFrame, time: str
) -> tuple[list[tuple[str, str]], Analytic]:
    """Report a linear baseline as intercepts and slopes on the user's time scale."""
    labels, matrix = layout.natural()
    lines = []
    for equation, own in baselines.items():
        if own.basis.linear:
            scale = f"log({time})" if own.basis.log_time else time
            for name, row in curves_by_column(layout.predictors[equation].parametric, own, frame).items():
                lines.append((own, row, labels.index((equation, name))))
                labels.append((equation, scale if name == INTERCEPT else f"{name}:{scale}"))
    order = sorted(range(len(labels)), key=lambda row: labels[row][0] != "event")

    def function(coefficients: Numbers) -> Numbers:
        values = list(matrix @ coefficients[: len(layout)])
        for own, row, constant in lines:
            values.append(own.slopes(coefficients.T)[..., 0] @ row / own.basis.scale)
            values[constant] -= values[-1] * own.basis.centre
        return np.array(values)[order]

    return [labels[row] for row in order], function
