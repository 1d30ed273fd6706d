"""Draws from copulas, by their textbook constructions."""

import re

import numpy as np
from scipy import special, stats

from tests.crossed.oracles.common import uniforms

_SWAPPED = {"90": [0], "180": [0, 1], "270": [1]}


def draw(copula, parameters, responses, log2_count):
    """Give uniforms (response, row, draw) for each row's parameters (row, pair), or None for an unknown family."""
    size, points = len(responses), uniforms(len(responses) + 4, log2_count)[:, None]
    own, spare = points[:size], points[size:]
    family, rotation, inside = re.fullmatch(r"(.*?)(?:_(\d+))?(?:\((.*)\))?", copula).groups()
    if family == "independent" or size == 1:
        return own
    theta = parameters[:1] if (parameters == parameters[0]).all() else parameters
    match family:
        case "gaussian":
            values = special.ndtr(_normals(theta, own))
        case "student_t":
            df = float(inside)
            values = special.stdtr(df, _normals(theta, own) / np.sqrt(stats.chi2.ppf(spare[0], df) / df))
        case "frank":  # Nelsen (2006), by inverting the conditional distribution.
            ratio = own[1] * np.expm1(-theta) / (own[1] + (1 - own[1]) * np.exp(-theta * own[0]))
            values = np.stack(np.broadcast_arrays(own[0], -np.log1p(ratio) / theta))
        case "clayton":  # Marshall and Olkin (1988), with a gamma frailty.
            values = (1 - np.log(own) / special.gammaincinv(1 / theta[:, :1], spare[0])) ** (-1 / theta[:, :1])
        case "nested_gumbel":
            values = _nested_gumbel(
                theta.min(), theta.max(), [name in inside.split(", ") for name in responses], points
            )
        case _:
            return None
    for response in _SWAPPED.get(rotation, []):
        values[response] = 1 - values[response]
    return values


def _normals(correlations, points):
    matrices = np.tile(np.eye(len(points)), (len(correlations), 1, 1))
    first, second = np.triu_indices(len(points), 1)
    matrices[:, second, first] = correlations
    return (np.linalg.cholesky(matrices) @ special.ndtri(points[:, 0])).swapaxes(0, 1)


def _nested_gumbel(outer, inner, is_inner, points):
    """McNeil (2008), with a stable frailty for each level."""
    frailty = _positive_stable(1 / outer, *points[3:5])
    levels = {
        False: (frailty, outer),
        True: (frailty ** (inner / outer) * _positive_stable(outer / inner, *points[5:]), inner),
    }
    return np.stack(
        [np.exp(-((-np.log(points[j]) / levels[at][0]) ** (1 / levels[at][1]))) for j, at in enumerate(is_inner)]
    )


def _positive_stable(index, first, second):
    """Kanter (1975)."""
    angle = np.pi * first
    tail = (np.sin((1 - index) * angle) / -np.log(second)) ** ((1 - index) / index)
    return np.sin(index * angle) / np.sin(angle) ** (1 / index) * tail
