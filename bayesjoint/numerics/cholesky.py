"""Correlations from the free entries of a unit lower-triangular matrix.

The rows (1, 0, 0), (a, 1, 0), (b, c, 1) and so on, scaled to unit length, have the correlations as their inner
products, so any entries give a positive definite matrix. Entries and correlations run along the first axis, with the
pairs in the order of `itertools.combinations`. They may be real, complex or symbolic.
"""

import math

import numpy as np

from bayesjoint.arrays import Numbers
from bayesjoint.numerics.jit import portable


@portable
def dimension(pairs: int) -> int:
    """Count the variables that have this many pairs."""
    return int(math.sqrt(2 * pairs)) + 1


@portable
def row(k: int, pairs: int) -> list[int]:
    """Give the places of row k's entries, which are those of the pairs (0, k) to (k - 1, k)."""
    return [j * dimension(pairs) - j * (j + 3) // 2 + k - 1 for j in range(k)]


@portable
def length(entries: Numbers, places: list[int]) -> Numbers | float:
    """Give the length of a row that has these entries and the unit diagonal."""
    squared: Numbers | float = 1.0
    for place in places:
        squared = squared + entries[place] * entries[place]
    return np.sqrt(squared)


@portable
def correlations(entries: Numbers) -> Numbers:
    """Map entries to correlations."""
    found = 1.0 * entries
    for k in range(1, dimension(len(entries))):
        own = row(k, len(entries))
        for j, place in enumerate(own):
            other = row(j, len(entries))
            for i in range(j):
                found[place] += entries[other[i]] * entries[own[i]]
            found[place] /= length(entries, other) * length(entries, own)
    return found


@np.errstate(invalid="ignore", divide="ignore")
def entries(correlation: Numbers) -> Numbers:
    """Invert `correlations`. The result is not finite where the matrix is not positive definite."""
    found = 1.0 * correlation
    factor = [[1.0]]
    for k in range(1, dimension(len(found))):
        places = row(k, len(found))
        own: list[float] = []
        for place, other in zip(places, factor, strict=True):
            own.append((correlation[place] - sum(a * b for a, b in zip(own, other, strict=False))) / other[-1])
        diagonal = np.sqrt(1 - sum(value**2 for value in own))
        factor.append([*own, diagonal])
        for place, value in zip(places, own, strict=True):
            found[place] = value / diagonal
    return found


def to_partial(entries: Numbers) -> Numbers:
    """Give atanh of each pair's correlation given the variables before both. Likelihoods are nearer normal in these."""
    partial = 1.0 * entries
    for k in range(1, dimension(len(entries))):
        places = row(k, len(entries))
        for j, place in enumerate(places):
            partial[place] = np.arcsinh(entries[place] / length(entries, places[j + 1 :]))
    return partial


@portable
def from_partial(partial: Numbers) -> Numbers:
    """Invert `to_partial`."""
    found = np.sinh(partial)
    for k in range(2, dimension(len(partial))):
        places = row(k, len(partial))
        for j, place in enumerate(places):
            for later in places[j + 1 :]:
                found[place] *= np.cosh(partial[later])
    return found


@portable
def log_determinant(entries: Numbers) -> Numbers:
    """Give the log determinant of the correlation matrix."""
    total: Numbers = -np.log(1 + entries[0] * entries[0])
    for k in range(2, dimension(len(entries))):
        total = total - 2 * np.log(length(entries, row(k, len(entries))))
    return total
