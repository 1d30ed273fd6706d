"""Finding unpenalized columns that other columns already determine."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, listing

_TOLERANCE = 1e-7


def _first_dependent(triangle: Floats) -> int | None:
    """Find the first column that those before it determine, given the R of a QR decomposition."""
    own = np.zeros(triangle.shape[1])
    own[: len(triangle)] = np.abs(np.diag(triangle))
    dependent = np.flatnonzero(own <= _TOLERANCE * np.linalg.norm(triangle, axis=0))
    return int(dependent[0]) if len(dependent) else None


def dependent_columns(matrix: Floats) -> list[int]:
    """List the columns that those before them determine."""
    triangle = np.linalg.qr(matrix, mode="r")
    found: list[int] = []
    while (position := _first_dependent(triangle)) is not None:
        found.append(position + len(found))
        triangle = qr_delete(np.eye(len(triangle)), triangle, position, which="col")[1]
    return found


class Span:
    """An orthonormal basis, over the rows, of a predictor's unpenalized columns."""

    def __init__(self, names: Sequence[str], parametric: Floats) -> None:
        """Start from the parametric columns, raising if they are aliased."""
        self._names = list(names)
        if len(parametric) < len(names):
            raise InputError(f"{len(names):,} coefficients cannot be told apart in {len(parametric):,} rows.")
        self._parametric = parametric
        self._triangle = np.linalg.qr(parametric, mode="r")
        self._smooth: list[Floats] = []
        if (j := _first_dependent(self._triangle)) is not None:
            combination = solve_triangular(self._triangle[:j, :j], self._triangle[:j, j])
            raise InputError(
                f"{self._names[j]!r} is a linear combination of {self._involved(combination)}, so their effects"
                " cannot be told apart. Remove one of them."
            )

    def _involved(self, combination: Floats) -> str:
        return listing(self._names[j] for j in np.flatnonzero(np.abs(combination) > 1e-6 * np.abs(combination).max()))

    def _regress(self, column: Floats) -> tuple[Floats, Floats]:
        combination = np.zeros(len(self._names))
        for _ in range(2 if self._names else 0):  # The second pass repairs the normal equations' rounding.
            half = solve_triangular(self._triangle, column @ self._parametric, trans="T")
            step = solve_triangular(self._triangle, half)
            combination = combination + step
            column = column - self._parametric @ step
        return combination, column

    def parametric_aliases(self, column: Floats) -> str:
        """Name the parametric columns that determine this one, if they do."""
        combination, residual = self._regress(column)
        aliased = np.linalg.norm(residual) < _TOLERANCE * np.linalg.norm(column)
        return self._involved(combination) if aliased else ""

    def extend(self, column: Floats) -> bool:
        """Add a smooth's column, and tell whether it was new."""
        residual = self._regress(column)[1]
        for other in self._smooth:
            residual = residual - other * (other @ residual)
        length = np.linalg.norm(residual)
        if length <= _TOLERANCE * np.linalg.norm(column):
            return False
        self._smooth.append(residual / length)
        return True
