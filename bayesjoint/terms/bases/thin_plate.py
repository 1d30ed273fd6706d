"""Thin plate regression splines (Wood 2003)."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, InputError, check_count, warn
from bayesjoint.terms.bases.base import Spectrum, choose_size

MOST_KNOTS = 2000


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Polynomials of degree below ``order``, then the leading combinations of radial functions."""

    order: int
    centre: Floats
    scale: float
    knots: Floats
    combinations: Floats
    penalty: Floats

    @classmethod
    def learn(cls, points: Floats, weights: Floats, size: int | None, order: int | None) -> "ThinPlate":
        """Build the basis on sorted, distinct points."""
        dimension = points.shape[1]
        order = (dimension + 1) // 2 + 1 if order is None else order
        check_count("m", order, dimension // 2 + 1)
        null = math.comb(order + dimension - 1, dimension)
        size = choose_size(size, null + (8, 27, 100)[min(dimension, 3) - 1], null + 1, len(points))
        if size > MOST_KNOTS:
            raise InputError(f"k={size} is above the {MOST_KNOTS:,} knots of a thin plate basis. Lower it.")
        spreads = points.std(axis=0)
        if spreads.max() > 10 * spreads.min():
            warn("s(x, z) treats its covariates as sharing a unit, but their spreads differ over tenfold."
                 " Use te(x, z) unless they are coordinates.", DataWarning)  # fmt: skip
        centre = weights @ points / weights.sum()
        scale = float(np.abs(points - centre).max())
        knots = (points[_thin(len(points), dimension)] - centre) / scale
        values, vectors = _leading_eigenvectors(knots, order, size)
        # The radial part must be orthogonal to the polynomials at the knots.
        allowed = np.linalg.qr(vectors.T @ _polynomials(knots, order), mode="complete")[0][:, null:]
        return cls(order, centre, scale, knots, vectors @ allowed, allowed.T * values @ allowed)

    def __call__(self, points: Floats) -> Floats:
        points = (points - self.centre) / self.scale
        radial = _radial_times(points, self.knots, self.order, self.combinations)
        return np.hstack([_polynomials(points, self.order), radial])

    def spectrum(self) -> Spectrum:
        null = math.comb(self.order + len(self.centre) - 1, len(self.centre))
        return Spectrum.of(np.pad(self.penalty, (null, 0)), np.eye(null + len(self.penalty), null))


def _thin(count: int, dimension: int) -> slice | np.typing.NDArray[np.intp]:
    if count <= MOST_KNOTS:
        return slice(None)
    if dimension == 1:
        return np.linspace(0, count - 1, MOST_KNOTS).round().astype(np.intp)
    # Even steps through points sorted on a grid could fall on one line.
    return np.sort(np.random.default_rng(0).choice(count, MOST_KNOTS, replace=False))


def _polynomials(points: Floats, order: int) -> Floats:
    powers = sorted((p for p in product(range(order), repeat=points.shape[1]) if sum(p) < order), key=sum)
    return np.stack([np.prod(points ** np.array(power), axis=1) for power in powers], axis=1)


def _radial(points: Floats, knots: Floats, order: int) -> Floats:
    """Give the radial functions up to a constant factor, which the smoothing parameter absorbs."""
    squared = np.asarray(sum((points[:, [j]] - knots[:, j]) ** 2 for j in range(knots.shape[1])))
    kernel = squared ** (order - knots.shape[1] / 2)
    return np.asarray(kernel if knots.shape[1] % 2 else kernel * np.log(squared + (squared == 0)))


def _radial_times(points: Floats, knots: Floats, order: int, combinations: Floats) -> Floats:
    if knots.shape[1] > 1:
        parts = np.array_split(points, len(points) // 500 + 1)
        return np.vstack([_radial(part, knots, order) @ combinations for part in parts])
    # On a line |x - knot|^p is a polynomial on each side, so running sums replace the full matrix.
    power = 2 * order - 1
    below = np.searchsorted(knots[:, 0], points[:, 0])
    total = np.zeros((len(points), combinations.shape[1]))
    for j in range(power + 1):
        sums = np.cumsum(np.vstack([0 * combinations[:1], (-knots) ** j * combinations]), axis=0)
        total = total * points + math.comb(power, j) * (2 * sums - sums[-1])[below]
    return total


def _leading_eigenvectors(knots: Floats, order: int, size: int) -> tuple[Floats, Floats]:
    count = len(knots)
    if count <= max(120, 4 * size):
        values, vectors = np.linalg.eigh(_radial(knots, knots, order))
    else:
        sums = LinearOperator((count, count), lambda v: _radial_times(knots, knots, order, v.reshape(-1, 1)), dtype="d")
        matrix = sums if knots.shape[1] == 1 else _radial(knots, knots, order)
        values, vectors = eigsh(matrix, size, v0=np.random.default_rng(0).normal(size=count))
    leading = np.argsort(-np.abs(values))[:size]
    return values[leading], vectors[:, leading]
