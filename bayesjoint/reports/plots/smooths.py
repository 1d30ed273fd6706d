"""A panel for each smooth term."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.terms import SURFACE_POINTS, curves, effect_table
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.smooth import Smooth


def plot_smooths(
    fitted: Fitted[Specification],
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: style.Panels = None,
) -> style.Figure:
    """Plot the smooth terms: curves with bands and a rug, surfaces, maps and effects by level.

    Parameters
    ----------
    terms : str or sequence of str, optional
        Which to draw, each as ``"term"`` or ``"equation: term"``. The default is all.
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    References
    ----------
    Marra and Wood (2012) for the bands.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary("preterm ~ s(gained)", bj.datasets.load("births")).fit()
    >>> fit.plot_smooths().savefig("smooths.png")
    """
    specification = fitted.specification
    chosen = curves(specification.layout)
    if terms is not None:
        keys = [terms] if isinstance(terms, str) else terms
        chosen = [placed for key in keys for placed, _ in specification.layout.find_smooths(key)]
    if not chosen:
        raise InputError("the model has no smooth terms to plot.")
    tables = [effect_table(fitted, placed, None, level) for placed in chosen]
    # Equations with equally many terms get a row of panels each.
    counts = set(Counter(placed.owner for placed in chosen).values())
    columns = counts.pop() if len(counts) == 1 and 2 <= min(counts) <= 3 else None
    with style.panels(len(chosen), ax, columns=columns) as (figure, panels):
        for axes, placed, table in zip(panels, chosen, tables, strict=True):
            assert isinstance(placed.term, Smooth)
            _draw(axes, placed.term, table, specification)
            axes.set_title(f"{placed.owner}: {placed.term.label}")
    return figure


def _draw(axes: style.Axes, smooth: Smooth, table: pd.DataFrame, specification: Specification) -> None:
    if smooth.coordinates.levels is not None:
        neighbors = specification.source.neighbors.get(table.index.name)
        if neighbors and neighbors.rings:
            return style.choropleth(axes, neighbors.rings, table["estimate"], centred=True)
        style.intervals(axes, table.sort_values("estimate"))
    else:
        points, index = smooth.coordinates(_own_rows(smooth, specification.rows.frame))
        if len(smooth.coordinates.numeric) > 1:
            return _surface(axes, table, points)
        if groups := smooth.coordinates.groups:
            _curves_by_level(axes, table, points, groups)
        else:
            style.band(axes, table[(table.index >= points.min()) & (table.index <= points.max())])
        style.rug(axes, points[index, 0])
    slopes = ":".join(slope.source.text for slope in smooth.slopes)
    axes.set_ylabel(f"effect on the slope of {slopes}" if slopes else "effect on the predictor")
    return style.zero_line(axes)


def _own_rows(smooth: Smooth, frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows that inform a smooth: for a factor ``by``, those of its level."""
    by = smooth.multiplier
    frame = frame[list(dict.fromkeys([*smooth.coordinates.columns, *(by.source.columns if by else ())]))].dropna()
    return frame[by(frame) != 0] if by else frame


def _curves_by_level(axes: style.Axes, table: pd.DataFrame, points: Floats, levels: Sequence[str]) -> None:
    """Draw each level's curve over the range of its own rows. Bands would hide one another."""
    few = len(levels) <= style.MOST_CURVES
    by_level = table["estimate"].unstack()
    for code in np.unique(points[:, 1]).astype(int):
        x = points[points[:, 1] == code, 0]
        curve = by_level[levels[code]].loc[x.min() : x.max()]
        look = {"label": levels[code]} if few else {"color": style.color(), "alpha": 0.4}
        axes.plot(curve.index, curve, linewidth=1, **look)
    if few:
        axes.legend(title=table.index.names[1], fontsize=7, title_fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_xlabel(str(table.index.names[0]))


def _surface(axes: style.Axes, table: pd.DataFrame, points: Floats) -> None:
    """Colour the estimate, and draw contours of its standard error."""
    x, y = (table.index.get_level_values(j).to_numpy().reshape(SURFACE_POINTS, -1) for j in range(2))
    estimate, se = (table[name].to_numpy().reshape(x.shape) for name in ("estimate", "se"))
    filled = axes.contourf(x, y, estimate, levels=14, cmap="RdBu_r", norm=style.centred_on_zero())
    axes.figure.colorbar(filled, ax=axes, shrink=0.8)
    if np.ptp(se) > 0:
        lines = axes.contour(x, y, se, levels=3, colors="0.3", linewidths=0.6, linestyles="dashed")
        axes.clabel(lines, fmt="se %.2g", fontsize=7)
    shown = points[:: len(points) // 1000 + 1]
    axes.plot(shown[:, 0], shown[:, 1], ".", color="0.1", markersize=1, alpha=0.4)
    axes.set(xlabel=table.index.names[0], ylabel=table.index.names[1])
