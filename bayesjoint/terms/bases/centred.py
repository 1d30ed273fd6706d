"""The functions of a basis that sum to zero: the margins of ``ti()`` (Wood 2017, section 5.6.3)."""

from dataclasses import dataclass

from scipy.linalg import null_space

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.base import Basis, Spectrum


@dataclass(frozen=True, eq=False)
class Centred:
    """Orthonormal combinations (columns) of another basis's functions. They leave out the constant."""

    whole: Basis
    combinations: Floats

    @classmethod
    def of(cls, whole: Basis, points: Floats, weights: Floats) -> "Centred":
        """Keep the functions whose weighted mean over the points is zero."""
        return cls(whole, null_space((weights @ whole(points))[None]))

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function at each point."""
        return self.whole(points) @ self.combinations

    def spectrum(self) -> Spectrum:
        """Diagonalize the penalty."""
        whole = self.whole.spectrum()
        coordinates = whole.vectors.T @ self.combinations
        penalized = whole.penalties[0] > 0
        return Spectrum.of(coordinates.T * whole.penalties @ coordinates, null_space(coordinates[penalized]))
