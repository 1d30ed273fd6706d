"""Where, and with which columns, a single smooth term is shown."""

import math

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import require_complete
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout, Placed
from bayesjoint.terms.parametric import INTERCEPT
from bayesjoint.terms.smooth import Smooth

CURVE_POINTS = 200
SURFACE_POINTS = 40


def own_rows(smooth: Smooth, frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows that inform a smooth: for a factor ``by``, those of its level."""
    by = smooth.multiplier
    frame = frame[list(dict.fromkeys([*smooth.coordinates.columns, *(by.source.columns if by else ())]))].dropna()
    return frame[by(frame) != 0] if by else frame


def grid(smooth: Smooth, frame: pd.DataFrame) -> tuple[Floats, pd.Index]:
    """Give each level, a grid over the first two covariates with any others at their medians, or both."""
    if smooth.coordinates.levels is not None:
        return _labelled(smooth, np.arange(len(smooth.coordinates.levels), dtype=float)[:, None])
    points, index = smooth.coordinates(frame)
    numeric = points.T[: len(smooth.coordinates.numeric)]
    count = CURVE_POINTS if len(numeric) == 1 else SURFACE_POINTS
    axes = [np.linspace(x.min(), x.max(), count) if j < 2 else [np.median(x[index])] for j, x in enumerate(numeric)]
    if groups := smooth.coordinates.groups:
        axes.append(np.arange(len(groups), dtype=float))
    return _labelled(smooth, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)))


def rows(smooth: Smooth, frame: pd.DataFrame) -> tuple[Floats, pd.Index]:
    """Give the point of each row."""
    require_complete(frame)
    points, index = smooth.coordinates(frame)
    return _labelled(smooth, points[index])


def _labelled(smooth: Smooth, points: Floats) -> tuple[Floats, pd.Index]:
    coordinates = smooth.coordinates
    axes = [pd.Index(points[:, j], name=covariate.text) for j, covariate in enumerate(coordinates.numeric)]
    if groups := coordinates.groups:
        name = ":".join(factor.text for factor in coordinates.grouping)
        axes.append(pd.Index([groups[int(code)] for code in points[:, -1]], name=name))
    return points, pd.MultiIndex.from_arrays(axes) if len(axes) > 1 else axes[0]


def columns(layout: Layout, placed: Placed, smooth: Smooth, points: Floats) -> tuple[Columns, Columns]:
    """Give the term at the points, and the same with the intercept if the term sums to zero."""
    index = points[:, 0].astype(np.intp) if smooth.basis is None else np.arange(len(points))
    one_unit = 1 / math.prod(multiplier.typical for multiplier in smooth.multipliers)
    block = smooth.at(points, index, np.full(len(points), one_unit))
    curve = Columns(((block, placed.positions),), np.zeros(len(points)))
    intercept = (placed.equations[0], INTERCEPT)
    if not smooth.sums_to_zero or intercept not in layout.owners:
        return curve, curve
    level = Dense(np.ones((len(points), 1))), np.array([layout.owners.index(intercept)])
    return curve, Columns((*curve.pieces, level), curve.offset)
