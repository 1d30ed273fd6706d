"""The functions that take constants from the fitted rows, such as ``scale()`` and ``bs()``.

Learning writes those constants into the call's options, after which a row's value depends on that row alone.
A row of weight w counts as w rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS as FORMULAIC

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms.bases.cubic import extend_linearly
from bayesjoint.terms.bases.p_spline import b_splines

type Options = dict[str, Any]


class StatefulTransform(NamedTuple):
    """A function's options, in order and with their defaults, how it completes them, and how it applies them."""

    defaults: Options
    learn: Callable[[Floats, Floats, Options], Options]
    apply: Callable[[Floats, Options], Floats]


def _plain(values: Floats) -> float | tuple[object, ...]:
    return tuple(map(_plain, values)) if np.ndim(values) else float(values)


def _weighted_quantiles(values: Floats, weights: Floats, count: int) -> tuple[float, ...]:
    """Give the ``count`` evenly spaced inner quantiles of the rows, each repeated as often as its weight says."""
    order = np.argsort(values)
    ends = np.cumsum(weights[order] / min(1, weights.min()))
    ranks = (ends[-1] - 1) * np.linspace(0, 1, count + 2)[1:-1]
    below, above = (values[order][np.searchsorted(ends[:-1], np.floor(ranks) + step, "right")] for step in (0, 1))
    return tuple((below + ranks % 1 * (above - below)).tolist())


def _learn_scale(x: Floats, weights: Floats, options: Options) -> Options:
    centre = options["center"]
    scale = options["scale"]
    if centre is True:
        centre = _plain(weights @ x / weights.sum())
    if scale is True:
        if weights.sum() <= options["ddof"]:
            raise InputError(f"the weights add up to {weights.sum():g} rows, too few for a spread. Give frequencies.")
        scale = _plain(np.sqrt(weights @ (x - centre) ** 2 / (weights.sum() - options["ddof"])))
    return options | {"center": centre, "scale": scale}


def _scale(x: Floats, options: Options) -> Floats:
    return np.asarray((x - options["center"]) / (1 if options["scale"] is False else options["scale"]))


def _learn_poly(x: Floats, weights: Floats, options: Options) -> Options:
    """Find the recurrence of the orthogonal polynomials (Kennedy and Gentle 1980, section 8.5)."""
    if options["raw"] or "norms" in options:
        return options
    distinct = len(np.unique(x))
    if options["degree"] >= distinct:
        raise InputError(f"a degree of {options['degree']} needs more than {distinct} distinct values. Lower it.")
    centres: list[float] = []
    norms = [float(weights.sum())]
    for _ in range(options["degree"]):
        centres.append(float(weights @ (x * _polynomials(x, centres, norms)[-1] ** 2) / norms[-1]))
        norms.append(float(weights @ _polynomials(x, centres, norms)[-1] ** 2))
    return options | {"centres": tuple(centres), "norms": tuple(norms)}


def _polynomials(x: Floats, centres: list[float], norms: list[float]) -> list[Floats]:
    found = [np.ones(len(x))]
    for k, centre in enumerate(centres):
        found.append((x - centre) * found[k] - (norms[k] / norms[k - 1] * found[k - 1] if k else 0))
    return found


def _poly(x: Floats, options: Options) -> Floats:
    if options["raw"]:
        return np.asarray(x[:, None] ** np.arange(1, options["degree"] + 1))
    polynomials = np.column_stack(_polynomials(x, options["centres"], options["norms"]))
    return np.asarray(polynomials / np.sqrt(options["norms"]))[:, 1:]


def _with_bounds(x: Floats, options: Options) -> Options:
    ends = {"lower_bound": float(x.min()), "upper_bound": float(x.max())}
    return options | {name: end for name, end in ends.items() if options[name] is None}


def _learn_knots(x: Floats, weights: Floats, options: Options) -> Options:
    """Turn ``df`` into knots at quantiles. A natural spline without knots is a straight line."""
    without_knots = options.get("degree", 1) + bool(options["include_intercept"])
    options = _with_bounds(x, options)
    if options["df"] is None:
        return options | {"knots": _plain(np.sort(np.atleast_1d(() if options["knots"] is None else options["knots"])))}
    if options["knots"] is not None:
        raise InputError("give df or knots, not both.")
    if options["df"] < without_knots:
        raise InputError(f"df must be {without_knots} or more.")
    inside = (x >= options["lower_bound"]) & (x <= options["upper_bound"]) | (options.get("extrapolation") == "extend")
    if not inside.any():
        raise InputError("no value lies within its bounds. Widen them.")
    knots = _weighted_quantiles(x[inside], weights[inside], options["df"] - without_knots)
    return options | {"df": None, "knots": knots}


def _by_formulaic(name: str, x: Floats, options: Options) -> Floats:
    low = options["lower_bound"]
    high = options["upper_bound"]
    outside = x[(x < low) | (x > high)]
    if options["extrapolation"] == "raise" and len(outside):
        raise InputError(
            f"{outside[0]:g} lies outside its bounds, {low:g} to {high:g}. Widen lower_bound and upper_bound, or"
            " use ns() or s(), which continue as straight lines."
        )
    return np.column_stack(list(FORMULAIC[name](x, **options).values()))


def _learn_cubic(name: str, x: Floats, weights: Floats, options: Options) -> Options:
    options = _with_bounds(x, options)
    state: Options = {}
    FORMULAIC[name](x, **options, _state=state)
    options |= {"df": None, "knots": tuple(state["knots"][1:-1])}
    if options["constraints"] == "center":
        unconstrained = options | {"constraints": None}
        if options["extrapolation"] == "zero":  # The constraint is on the spline before it is cut off.
            unconstrained["extrapolation"] = "extend"
        options["constraints"] = (_plain(weights @ _by_formulaic(name, x, unconstrained) / weights.sum()),)
    return options


def _ns(x: Floats, options: Options) -> Floats:
    """Give the combinations of cubic B-splines that are straight at both ends (Hastie 1992)."""
    ends = [options["lower_bound"], options["upper_bound"]]
    if not all(ends[0] < knot < ends[1] for knot in options["knots"]):
        raise InputError("its knots must lie inside its bounds, and ties have put one on a bound. Lower df.")
    spline = b_splines(np.r_[ends[0], options["knots"], ends[1]], 3, first=0 if options["include_intercept"] else 1)
    straight = np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]
    return np.asarray(extend_linearly(spline, x, *ends) @ straight)


_BOUNDS: Options = {"lower_bound": None, "upper_bound": None}
_CUBIC: Options = {"df": None, "knots": None, **_BOUNDS, "constraints": None, "extrapolation": "extend"}
_BS: Options = {"df": None, "knots": None, "degree": 3, "include_intercept": False, **_BOUNDS, "extrapolation": "raise"}

#: By name. Saved results hold these names and options, so a transform's meaning never changes.
TRANSFORMS = {
    "scale": StatefulTransform({"center": True, "scale": True, "ddof": 1}, _learn_scale, _scale),
    "center": StatefulTransform({"center": True, "scale": False, "ddof": 1}, _learn_scale, _scale),
    "standardize": StatefulTransform({"center": True, "scale": True, "ddof": 0}, _learn_scale, _scale),
    "poly": StatefulTransform({"degree": 1, "raw": False}, _learn_poly, _poly),
    "bs": StatefulTransform(_BS, _learn_knots, partial(_by_formulaic, "bs")),
    "ns": StatefulTransform({"df": None, "knots": None, "include_intercept": False, **_BOUNDS}, _learn_knots, _ns),
    "cr": StatefulTransform(_CUBIC, partial(_learn_cubic, "cr"), partial(_by_formulaic, "cr")),
    "cc": StatefulTransform(_CUBIC, partial(_learn_cubic, "cc"), partial(_by_formulaic, "cc")),
}
