"""A response's rows as kernels get them, and the loops that apply a family's compiled functions to arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal, unbound
from bayesjoint.numerics.scalar_jets import Jet


class Observations(NamedTuple):
    """The rows of a response. ``trials`` is an ordinal one's last category, and 1 for a family that has none."""

    y: Floats
    trials: Floats


class Point(NamedTuple):
    """One row for compiled code, with its link's code. A family reads what it needs, so fields can be added."""

    y: float
    trials: float
    link: int
    #: The predictor of the second parameter, which is its logarithm.
    second: float


#: A log density, and its first three derivatives with respect to the predictor η.
type Terms = tuple[float, float, float, float]
type LogDensity = Callable[[Point, float], Terms]
#: Gives the log density's derivatives with respect to the second predictor s: ∂s, ∂η∂s, ∂s² and ∂η²∂s.
type SecondTerms = Callable[[Point, float], Terms]
#: Gives Φ⁻¹ of P(Y ≤ y), or if its last argument is true of P(Y < y), as a jet in the two predictors.
type NormalScore = Callable[[Point, float, bool], Jet]
#: Adds a weight times a point's log density at many predictors to an array.
type AddLogDensities = Callable[[Point, float, Floats, Floats], None]

# A family's own function, to which the templates below are `bound`.
normal_score: NormalScore = unbound

#: Floats hold no more whole numbers than this.
_LARGEST_COUNT = 2.0**53


@internal
def no_second_terms(point: Point, predictor: float) -> Terms:
    """Stand for the `SecondTerms` of a family with one parameter."""
    return 0.0, 0.0, 0.0, 0.0


def scores(link: int, y: Floats, predictor: Floats, second: Floats) -> Floats:
    """Give Φ⁻¹(P(Y ≤ y)) for each row."""
    out = np.empty(len(y))
    for n in range(len(y)):
        out[n] = normal_score(Point(y[n], 1.0, link, second[n]), predictor[n], False)[0]
    return out


def count_quantiles(link: int, wanted: Floats, predictor: Floats, second: Floats) -> Floats:
    """Give the least count whose score reaches the wanted one, by doubling and then halving a bracket."""
    out = np.empty(len(wanted))
    for n in range(len(wanted)):
        low = -1.0
        high = np.inf
        trial = min(np.floor(np.exp(predictor[n])), _LARGEST_COUNT)
        while high - low > 1 and low < _LARGEST_COUNT:
            score = normal_score(Point(trial, 1.0, link, second[n]), predictor[n], False)[0]
            if score >= wanted[n]:
                high = trial
            else:
                low = trial if score < wanted[n] else np.nan
            trial = min(2 * low + 1, _LARGEST_COUNT) if high == np.inf else np.floor((low + high) / 2)
        out[n] = low + 1
    return out
