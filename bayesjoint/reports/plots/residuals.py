"""The two panels in which a response's fit is judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayesjoint.arrays import Floats
from bayesjoint.reports.plots import style

CAPTION = (
    "A check of fit. In each response's first panel the points should follow the line. In its second, the mean of the"
    " quantile residuals and two standard deviations to each side should stay near 0 and ±2."
)
_MOST_POINTS = 3000
_BINS = 12


@dataclass(frozen=True, eq=False)
class Checked:
    """One response in the rows where it is seen."""

    name: str
    residuals: Floats
    predictor: Floats
    weights: Floats
    #: If it is binary, its values and their fitted probabilities.
    binary: tuple[Floats, Floats] | None = None


def residuals_figure(responses: Sequence[Checked], ax: style.Panels) -> style.Figure:
    """Draw each response's residuals against normal quantiles, and against its predictor.

    A binary response's residuals are normal under almost any model, so its first panel shows its calibration instead.
    """
    with style.panels(2 * len(responses), ax, columns=2) as (figure, panels):
        for each, first, second in zip(responses, panels[::2], panels[1::2], strict=True):
            if each.binary:
                _calibration(first, *each.binary, each.weights)
            else:
                _against_normal(first, each.residuals, each.weights)
            _against_predictor(second, each.predictor, each.residuals, each.weights)
            first.set_title(each.name)
            second.set_title(each.name)
    return figure


def _binned(along: Floats, weights: Floats, *columns: Floats) -> list[Floats]:
    """Give the means of ``along`` and of some columns, in bins of it that have about equally many rows."""
    edges = np.quantile(along, np.linspace(0, 1, min(_BINS, len(along) // 40 + 1) + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, along), return_inverse=True)[1]
    return [np.bincount(bins, weights * x) / np.bincount(bins, weights) for x in (along, *columns)]


def _calibration(axes: style.Axes, y: Floats, probabilities: Floats, weights: Floats) -> None:
    expected, observed = _binned(probabilities, weights, y)
    axes.axline((expected[0], expected[0]), slope=1, color="0.6", linewidth=0.8, zorder=0)
    axes.plot(expected, observed, ".", markersize=9)
    axes.set(xlabel="fitted probability", ylabel="observed share")


def _against_normal(axes: style.Axes, values: Floats, weights: Floats) -> None:
    order = np.argsort(values)
    expected = ndtri((weights[order].cumsum() - weights[order] / 2) / weights.sum())
    # Thinning by the quantile keeps every point of the tails.
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))
    axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    axes.plot(expected[shown], values[order][shown], ".", markersize=3)
    axes.set(xlabel="normal quantile", ylabel="quantile residual")


def _against_predictor(axes: style.Axes, predictor: Floats, values: Floats, weights: Floats) -> None:
    step = len(values) // _MOST_POINTS + 1
    axes.plot(predictor[::step], values[::step], ".", markersize=2, alpha=0.3)
    middle, mean, square = _binned(predictor, weights, values, values**2)
    for multiple in (-2, 0, 2):
        axes.axhline(multiple, color="0.6", linewidth=0.8, zorder=0)
        axes.plot(middle, mean + multiple * np.sqrt(np.maximum(square - mean**2, 0)), color=style.color(1), marker=".")
    axes.set(xlabel="predictor", ylabel="quantile residual")
