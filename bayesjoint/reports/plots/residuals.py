"""The two panels in which quantile residuals are judged."""

import numpy as np
from scipy.special import ndtri

from bayesjoint.arrays import Floats
from bayesjoint.reports.plots import style

_MOST_POINTS = 3000
_BINS = 12


def draw_residuals(
    normal: style.Axes, along: style.Axes, name: str, values: Floats, predictor: Floats, weights: Floats
) -> None:
    """Draw a response's residuals against normal quantiles, and against its predictor."""
    _against_normal(normal, values, weights)
    _against_predictor(along, predictor, values, weights)
    normal.set(title=name, xlabel="normal quantile", ylabel="quantile residual")
    along.set(title=name, xlabel="predictor", ylabel="quantile residual")


def _against_normal(axes: style.Axes, values: Floats, weights: Floats) -> None:
    order = np.argsort(values)
    expected = ndtri((weights[order].cumsum() - weights[order] / 2) / weights.sum())
    # Thinning by the quantile keeps every point of the tails.
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))
    axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    axes.plot(expected[shown], values[order][shown], ".", markersize=3)


def _against_predictor(axes: style.Axes, predictor: Floats, values: Floats, weights: Floats) -> None:
    step = len(values) // _MOST_POINTS + 1
    axes.plot(predictor[::step], values[::step], ".", markersize=2, alpha=0.3)
    edges = np.quantile(predictor, np.linspace(0, 1, min(_BINS, len(values) // 40 + 1) + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, predictor), return_inverse=True)[1]
    middle, mean, square = (
        np.bincount(bins, weights * x) / np.bincount(bins, weights) for x in (predictor, values, values**2)
    )
    for multiple in (-2, 0, 2):
        axes.axhline(multiple, color="0.6", linewidth=0.8, zorder=0)
        axes.plot(middle, mean + multiple * np.sqrt(np.maximum(square - mean**2, 0)), color="C1", marker=".")
