"""The look and the building blocks that all figures share. Matplotlib loads here alone, when one is drawn."""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.reports.summary import printable

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.colors
    import matplotlib.figure

type Axes = matplotlib.axes.Axes
type Figure = matplotlib.figure.Figure

# Labels hold users' column names, in which a dollar sign is not mathematics.
_STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}
_MOST_RUG = 1000
_MOST_LABELS = 25
#: Matplotlib's settings are the whole process's, so one thread at a time changes them.
_SETTINGS = threading.RLock()


@contextmanager
def panels(count: int, columns: int | None = None) -> Iterator[tuple[Figure, list[Axes]]]:
    """Lay out a figure with this many panels."""
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    size = (6, 4) if count == 1 else (4 * columns, 3.1 * rows)
    # The first figure starts the back end, whose settings the context would undo on leaving.
    figure = plt.figure(figsize=size, layout="constrained")
    with _SETTINGS, plt.rc_context(_STYLE):
        yield figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for text in figure.findobj(Text):
        text.set_text(printable(text.get_text()))


def band(axes: Axes, table: pd.DataFrame, color: str = "C0", label: str | None = None) -> None:
    """Draw an estimate and its interval against the table's index."""
    axes.fill_between(table.index, table["lower"], table["upper"], color=color, alpha=0.2, linewidth=0)
    axes.plot(table.index, table["estimate"], color=color, label=label)
    axes.set_xlabel(str(table.index.name))


def zero_line(axes: Axes) -> None:
    """Mark no effect."""
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def rug(axes: Axes, values: Floats) -> None:
    """Mark where the data lie, thinning many values to their quantiles."""
    if len(values) > _MOST_RUG:
        values = np.quantile(values, np.linspace(0, 1, _MOST_RUG), method="nearest")
    axes.vlines(values, 0, 0.03, transform=axes.get_xaxis_transform(), color="0.2", linewidth=0.5, alpha=0.4)


def intervals(axes: Axes, table: pd.DataFrame, color: str = "C0") -> None:
    """Draw an estimate and its interval for each of the table's rows, from left to right."""
    places = np.arange(len(table))
    few = len(table) <= _MOST_LABELS
    axes.vlines(places, table["lower"], table["upper"], color=color, alpha=0.8 if few else 0.3, linewidth=1)
    axes.plot(places, table["estimate"], "o", color=color, markersize=4 if few else 1.5)
    labels = [printable(label) for label in table.index] if few else []
    axes.set_xticks(places[: len(labels)], labels, rotation=90 if sum(map(len, labels)) > 40 else 0, fontsize=8)
    axes.set_xlabel(str(table.index.name) + ("" if few else f" ({len(table):,} levels)"))
    axes.set_xlim(-0.7, len(table) - 0.3)


def centred_on_zero() -> "matplotlib.colors.Normalize":
    """Give a colour scale with no effect in its middle."""
    from matplotlib.colors import CenteredNorm

    return CenteredNorm()


def choropleth(axes: Axes, rings: Mapping[str, Sequence[Floats]], values: pd.Series, *, centred: bool) -> None:
    """Colour regions by their values, in grey where there is none."""
    from matplotlib import colormaps
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    from bayesjoint.data.borders import wound

    outlines = {region: found for region, own in rings.items() if (found := wound(own))}
    paths = {
        region: Path.make_compound_path(*(Path(ring, closed=True) for ring in own)) for region, own in outlines.items()
    }
    # Large regions go first, so that an enclave stays visible where no hole was cut for it.
    order = sorted(outlines, key=lambda region: -max(np.ptp(ring, axis=0).prod() for ring in outlines[region]))
    colours = colormaps["RdBu_r" if centred else "viridis"].with_extremes(bad="0.85")
    width = min(0.3, 5 / math.sqrt(len(order)))
    polygons = PatchCollection(
        [PathPatch(paths[region]) for region in order], cmap=colours, edgecolor="0.4", linewidth=width
    )
    polygons.set_array(np.ma.masked_invalid(values.reindex(order).to_numpy(float)))
    polygons.set_norm(centred_on_zero() if centred else None)
    axes.add_collection(polygons)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    axes.figure.colorbar(polygons, ax=axes, shrink=0.8)
