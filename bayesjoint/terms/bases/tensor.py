"""Tensor products of one-dimensional bases, with a penalty along each covariate (Wood 2006)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import null_space

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.base import Basis, Spectrum
from bayesjoint.terms.bases.cubic import Cardinal, Cubic

_WORST_CONDITION = 1e7


@dataclass(frozen=True, eq=False)
class Centred:
    """A margin of ``ti()``: orthonormal combinations (columns) that sum to zero (Wood 2017, section 5.6.3)."""

    whole: Basis
    combinations: Floats

    @classmethod
    def of(cls, whole: Basis, points: Floats, weights: Floats) -> "Centred":
        """Keep the functions whose weighted mean over the points is zero."""
        return cls(whole, null_space((weights @ whole(points))[None]))

    def __call__(self, points: Floats) -> Floats:
        return self.whole(points) @ self.combinations

    def spectrum(self) -> Spectrum:
        whole = self.whole.spectrum()
        coordinates = whole.vectors.T @ self.combinations
        penalized = whole.penalties[0] > 0
        return Spectrum.of(coordinates.T * whole.penalties @ coordinates, null_space(coordinates[penalized]))


@dataclass(frozen=True, eq=False)
class Tensor:
    """Products of marginal functions.

    Each margin is reparametrized by its values at some points, so that penalizing the other margin once for
    each of its coefficients penalizes curves of the surface itself.
    """

    margins: tuple[Basis, ...]
    #: Each margin's functions at those points.
    at_points: tuple[Floats, ...]

    @classmethod
    def of(cls, margins: Sequence[Basis], points: Floats) -> "Tensor":
        """Combine margins that were learned from the columns of ``points``."""
        return cls(tuple(margins), tuple(_at_points(margin, x) for margin, x in zip(margins, points.T, strict=True)))

    def __call__(self, points: Floats) -> Floats:
        margins = zip(self.margins, self.at_points, points.T, strict=True)
        return row_products(np.linalg.solve(at_points.T, margin(x[:, None]).T).T for margin, at_points, x in margins)

    def spectrum(self) -> Spectrum:
        """Diagonalize all the penalties at once, with the products of the margins' eigenvectors."""
        spectra = []
        for margin, at_points in zip(self.margins, self.at_points, strict=True):
            own = margin.spectrum()
            root = np.sqrt(own.penalties.T) * own.vectors.T @ np.linalg.inv(at_points)
            spectra.append(Spectrum.of(root.T @ root, at_points @ own.vectors[:, own.penalties[0] == 0]))
        penalties = [
            reduce(np.kron, [s.penalties[0] if s is along else np.ones(len(s.vectors)) for s in spectra])
            for along in spectra
        ]
        vectors = reduce(lambda left, right: np.asarray(np.kron(left, right), float), [s.vectors for s in spectra])
        return Spectrum(vectors, np.array(penalties))


def row_products(margins: Iterable[Floats]) -> Floats:
    """Give the Kronecker product of each row of some matrices."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1]), margins)


def _at_points(margin: Basis, x: Floats) -> Floats:
    """Evaluate a margin at as many points as it has functions: its knots, or else an even grid."""
    if isinstance(margin, Cubic):
        return margin(margin.knots[:, None])
    size = margin(x[:1, None]).size
    whole = margin.whole if isinstance(margin, Centred) else margin
    if isinstance(whole, Cardinal):  # The coefficients are values at the knots, or a rotation of them.
        return np.eye(size)
    values = margin(np.linspace(x.min(), x.max(), size)[:, None])
    # On symmetric data an odd function can sum to zero and vanish on the grid, which then does not determine it.
    return np.eye(size) if isinstance(margin, Centred) and np.linalg.cond(values) > _WORST_CONDITION else values
