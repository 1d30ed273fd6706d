"""The look and the building blocks that all figures share. Matplotlib loads here alone, when one is drawn."""

import math
import textwrap
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, printable

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.colors
    import matplotlib.figure

type Axes = matplotlib.axes.Axes
type Figure = matplotlib.figure.Figure
#: The user's own axes: one for each panel.
type Panels = Axes | Sequence[Axes] | NDArray[Any] | None

#: As many curves as there are colours.
MOST_CURVES = 10
LABEL_WIDTH = 26
# Labels hold users' column names, in which a dollar sign is not mathematics.
_STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}
_MOST_RUG = 1000
_MOST_LABELS = 25
_TICK_WIDTH = 20
_TITLE_WIDTH = 38
#: The labels of a forest plot's artists.
_POINTS, _STROKES = "_points of each ", "_strokes"
#: Matplotlib's settings are the whole process's, so one thread at a time changes them.
_SETTINGS = threading.RLock()


def color(number: int = 0) -> Any:
    """Give one of Petroff's (2021) ten colours, which stay apart under the common kinds of colour blindness."""
    from matplotlib import color_sequences

    return color_sequences["petroff10"][number % MOST_CURVES]


@contextmanager
def panels(
    count: int, ax: Panels = None, *, columns: int | None = None, height: float | None = None
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Lay out a figure with this many panels, each ``height`` inches high, or take the user's axes."""
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    width, usual = (5.5, 3.7) if count == 1 else (4, 3.1)
    own = [] if ax is None else _given(ax, count)
    # The first figure starts the back end, whose settings the context would undo on leaving.
    size = width * columns, (height or usual) * rows
    figure = own[0].get_figure(root=True) if own else plt.figure(figsize=size, layout="constrained")
    assert figure is not None
    before = {text: text.get_text() for text in figure.findobj(Text)}
    with _SETTINGS, plt.rc_context(_STYLE):
        own = own or [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for axes in own:
            axes.set_prop_cycle(color=list(map(color, range(MOST_CURVES))))
        yield figure, own
    for axes in own:  # Users' names can be longer than a panel.
        legend = axes.get_legend()
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *(legend.texts if legend else ())):
            if text.get_text() != before.get(text):
                text.set_text(wrapped(text.get_text(), _TITLE_WIDTH, 3))
    for text in figure.findobj(Text):
        if text.get_text() != before.get(text, ""):
            text.set(text=printable(text.get_text()), parse_math=False)
    _mark_ticks(own)


def _mark_ticks(own: Sequence[Axes]) -> None:
    """Keep names on an axis as text, also where it is shared. Numbers stay mathematics, as a log scale needs."""
    from matplotlib.category import StrCategoryFormatter

    for axes in own:
        across = [each.xaxis for each in axes.get_shared_x_axes().get_siblings(axes)]
        down = [each.yaxis for each in axes.get_shared_y_axes().get_siblings(axes)]
        for axis in across + down:
            has_names = isinstance(axis.get_major_formatter(), StrCategoryFormatter)
            for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks(1)):
                tick.label1.set_parse_math(not has_names)


def _given(ax: Panels, count: int) -> list[Axes]:
    import matplotlib.axes

    found = list(np.ravel(np.array(ax, dtype=object)))
    if len(found) != count or not all(isinstance(axes, matplotlib.axes.Axes) for axes in found):
        wanted = "one matplotlib Axes" if count == 1 else f"{count} matplotlib Axes, as plt.subplots(1, {count}) gives"
        raise InputError(f"this plot has {count} panel{'s' * (count > 1)}, so ax must be {wanted}.")
    return found


def band(axes: Axes, table: pd.DataFrame, number: int = 0, label: str | None = None) -> None:
    """Draw an estimate and its interval against the table's index, in the colour of this number."""
    axes.fill_between(table.index, table["lower"], table["upper"], color=color(number), alpha=0.2, linewidth=0)
    axes.plot(table.index, table["estimate"], color=color(number), label=label)
    axes.set_xlabel(str(table.index.name))


def wrapped(text: object, width: int, most_lines: int | None = None) -> str:
    """Break a label into lines. Beyond the most, its middle gives way, since levels often differ at their ends."""
    text = printable(text)
    if most_lines and len(text) > (room := width * most_lines - 1):
        text = f"{text[: room // 2]}…{text[-(room // 2) :]}"
    return textwrap.fill(text, width, break_on_hyphens=False)


def zero_line(axes: Axes) -> None:
    """Mark no effect."""
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def rug(axes: Axes, values: Floats) -> None:
    """Mark where the data lie, thinning many values to their quantiles."""
    if len(values) > _MOST_RUG:
        values = np.quantile(values, np.linspace(0, 1, _MOST_RUG), method="nearest")
    axes.vlines(values, 0, 0.03, transform=axes.get_xaxis_transform(), color="0.2", linewidth=0.5, alpha=0.4)


def _places(axis: Any, names: Sequence[object], width: int, most_lines: int) -> Floats:
    """Place names along an axis. One that is there already, from an earlier plot or a shared axis, keeps its place."""
    labels = [wrapped(name, width, most_lines) for name in names]
    if len(set(labels)) < len(labels):
        labels = [wrapped(name, width) for name in names]
    axis.update_units(labels)
    return np.asarray(axis.convert_units(labels), np.float64)


def intervals(axes: Axes, table: pd.DataFrame, number: int = 0, label: str | None = None, shift: float = 0) -> None:
    """Draw an estimate and its interval for each of the table's rows, from left to right."""
    few = len(table) <= _MOST_LABELS
    across = shift + (_places(axes.xaxis, list(table.index), _TICK_WIDTH, 1) if few else np.arange(len(table)))
    axes.vlines(across, table["lower"], table["upper"], color=color(number), alpha=0.8 if few else 0.3, linewidth=1)
    axes.plot(across, table["estimate"], "o", color=color(number), markersize=4 if few else 1.5, label=label)
    if not few:
        axes.set_xticks([])
    labels = [text.get_text() for text in axes.get_xticklabels()]
    axes.tick_params("x", labelrotation=90 if sum(map(len, labels)) > 40 else 0, labelsize=8)
    axes.set_xlabel(str(table.index.name) + ("" if few else f" ({len(table):,} levels)"))
    axes.set_xlim(-0.7, max(len(labels), len(table)) - 0.3)


def forest(axes: Axes, table: pd.DataFrame, reference: float | None, kind: str) -> None:
    """Draw an estimate and its interval for each of the table's rows, from the top down, across a reference line.

    A second table of this ``kind`` goes just below the first, in the next colour.
    """
    earlier = [str(line.get_label()).removeprefix(_POINTS) for line in axes.lines if _POINTS in str(line.get_label())]
    if earlier and earlier[0] != kind:
        raise InputError(f"these axes already show the {earlier[0]}. Pass others for the {kind}.")
    number = len(earlier)
    places = _places(axes.yaxis, list(table.index), LABEL_WIDTH, 2) + 0.2 * (number % 4)
    axes.plot(table["estimate"], places, "o", color=color(number), markersize=5, label=_POINTS + kind)
    axes.hlines(places, table["lower"], table["upper"], color=color(number), label=_STROKES)
    if reference is not None and not earlier:
        axes.axvline(reference, color="0.6", linewidth=0.8, zorder=0, label=_STROKES)
    # legend(names) takes artists in their order, so the points go first.
    for artist in axes.findobj(lambda each: each.get_label() == _STROKES):
        artist.remove()
        axes.add_artist(artist)
    axes.tick_params("y", labelsize=9)
    axes.set(xlabel=kind, ylim=(len(axes.get_yticks()) - 0.5 + 0.1 * number, -0.5))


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
