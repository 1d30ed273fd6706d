"""The sparsity of H = I + A'WA, the curvature of the group effects, and its factorization.

H is block diagonal in the grouping factor with the most effects. Eliminating that leaves a dense matrix for
each set of other levels that rows connect: one small matrix for each top-level group if factors are nested,
and one in all if they are crossed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import compiled, inlined
from bayesjoint.numerics.linear_algebra import inverse_and_log_determinant, invert

#: A larger matrix is worth a call to LAPACK.
_SMALL = 32


class Nesting(NamedTuple):
    """Index arrays for rows that are sorted by their level of the major factor."""

    width: int
    #: The effects (n, q) that each row uses, the ``width`` of the major factor first.
    columns: Integers
    #: Where each major level's rows, and its entries of ``touched``, begin.
    row_starts: Integers
    touch_starts: Integers
    #: The minor effects that each major level meets, numbered within their cluster.
    touched: Integers
    #: Each row's minor effects (n, q - width) as entries of ``touched``.
    slots: Integers
    #: Each major level's cluster.
    cluster: Integers
    #: The minor effects cluster by cluster, and where each cluster's effects and dense matrix begin.
    minor: Integers
    minor_starts: Integers
    matrix_starts: Integers
    #: The clusters whose matrix is not small.
    large: Integers

    @property
    def row_clusters(self) -> Integers:
        """Each row's cluster."""
        return self.cluster.repeat(np.diff(self.row_starts))


def find_nesting(columns: Integers, width: int) -> Nesting:
    """Analyse rows that are sorted by their first column."""
    row_starts = np.r_[0, np.flatnonzero(np.diff(columns[:, 0])) + 1, len(columns)]
    levels = len(row_starts) - 1
    size = int(columns.max()) + 1
    major = np.arange(levels).repeat(np.diff(row_starts))
    pairs, slots = np.unique(major[:, None] * size + columns[:, width:], return_inverse=True)
    owner, effect = np.divmod(pairs, size)
    minor, effect = np.unique(effect, return_inverse=True)
    count = levels
    cluster = np.arange(levels)
    if len(pairs):
        edges = coo_array((np.ones(len(pairs)), (owner, levels + effect)), shape=(levels + len(minor),) * 2)
        count, cluster = connected_components(edges, directed=False)
    order = np.argsort(cluster[levels:], kind="stable")
    sizes = np.bincount(cluster[levels:], minlength=count)
    minor_starts = np.r_[0, sizes.cumsum()]
    touched = (np.argsort(order) - minor_starts[cluster[levels:]])[effect]
    touch_starts = np.searchsorted(owner, np.arange(levels + 1))
    by_level = columns, row_starts, touch_starts, touched, slots.reshape(len(columns), -1), cluster[:levels]
    by_cluster = minor[order], minor_starts, np.r_[0, (sizes**2).cumsum()], np.flatnonzero(sizes > _SMALL)
    return Nesting(width, *(np.ascontiguousarray(x, np.intp) for x in by_level + by_cluster))


@dataclass(frozen=True, eq=False)
class Factored:
    """H = [[D, C], [C', E]] as D⁻¹, C'D⁻¹ and the inverse of S = E - C'D⁻¹C."""

    nesting: Nesting
    major_inverse: Floats
    coupling: Floats
    minor_inverse: Floats
    #: Of each cluster's part of H.
    log_determinants: Floats

    @classmethod
    def of(cls, nesting: Nesting, loadings: Floats, weights: Floats) -> "Factored":
        """Factor H, given each row's entries of A."""
        major, coupling, minor, log_determinants = _factor(nesting, loadings, weights)
        for cluster in nesting.large:
            size = nesting.minor_starts[cluster + 1] - nesting.minor_starts[cluster]
            block = minor[nesting.matrix_starts[cluster] :][: size**2].reshape(size, size)
            try:
                block[:], log_determinant = inverse_and_log_determinant(block)
            except LinAlgError:
                log_determinant = np.nan
            log_determinants[cluster] += log_determinant
        return cls(nesting, major, coupling, minor, log_determinants)

    def solve(self, vector: Floats) -> Floats:
        """Give H⁻¹v."""
        return _solve(self.nesting, self.major_inverse, self.coupling, self.minor_inverse, vector)

    def draw(self, standard: Floats) -> Floats:
        """Turn standard normal values into a draw of N(0, H⁻¹): the minor effects, then the major ones given those."""
        nesting = self.nesting
        out = standard.copy()
        sizes = np.diff(nesting.minor_starts)
        for size in np.unique(sizes[sizes > 0]):
            clusters = np.flatnonzero(sizes == size)[:, None]
            covariances = self.minor_inverse[nesting.matrix_starts[clusters] + np.arange(size**2)]
            at = nesting.minor[nesting.minor_starts[clusters] + np.arange(size)]
            out[at] = (np.linalg.cholesky(covariances.reshape(-1, size, size)) @ standard[at, None])[..., 0]
        major = nesting.columns[nesting.row_starts[:-1], : nesting.width]
        out[major] = (np.linalg.cholesky(self.major_inverse) @ standard[major, None])[..., 0]
        levels = np.arange(len(major)).repeat(np.diff(nesting.touch_starts))
        touched = nesting.minor[nesting.minor_starts[nesting.cluster[levels]] + nesting.touched]
        np.subtract.at(out, major[levels], self.coupling * out[touched, None])
        return out

    def solve_by_row(self, rows: Floats) -> Floats:
        """Multiply each of ``rows`` (n, q) by the part of H⁻¹ that lies on that row's effects."""
        return _solve_by_row(self.nesting, self.major_inverse, self.coupling, self.minor_inverse, rows)


# The inner loops below sum in a register, and their unsigned indices need no test for wrapping round.


@compiled
def _factor(nesting: Nesting, loadings: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Give the parts of a `Factored`, with S in place of its inverse for the large clusters."""
    width, _, row_starts, touch_starts, touched, slots, cluster, _, minor_starts, matrix_starts, _ = nesting
    major = np.empty((len(cluster), width, width))
    minor = np.zeros(matrix_starts[-1])
    cross = np.zeros((len(touched), width))
    coupling = np.zeros((len(touched), width))
    total = np.zeros(len(minor_starts) - 1)
    for level in range(len(cluster)):
        rows = _unsigned(row_starts[level], row_starts[level + 1])
        for i in range(width):
            for j in range(i + 1):
                value = 1.0 * (i == j)
                for n in rows:
                    value += weights[n] * loadings[n, i] * loadings[n, j]
                major[level, i, j] = value
                major[level, j, i] = value
        total[cluster[level]] += invert(major[level])

        base = matrix_starts[cluster[level]]
        size = minor_starts[cluster[level] + 1] - minor_starts[cluster[level]]
        for i in range(slots.shape[1]):
            for j in range(width):
                for n in rows:
                    cross[np.uintp(slots[n, i]), j] += weights[n] * loadings[n, width + i] * loadings[n, j]
            for j in range(slots.shape[1]):
                for n in rows:
                    cell = base + touched[np.uintp(slots[n, i])] * size + touched[np.uintp(slots[n, j])]
                    minor[np.uintp(cell)] += weights[n] * loadings[n, width + i] * loadings[n, width + j]
        for s in range(touch_starts[level], touch_starts[level + 1]):
            line = base + touched[s] * size
            for i in range(width):
                value = 0.0
                for j in range(width):
                    value += major[level, i, j] * cross[s, j]
                coupling[s, i] = value
                for t in _unsigned(touch_starts[level], s + 1):  # The lower triangle.
                    minor[np.uintp(line + touched[t])] -= value * cross[t, i]

    for c in range(len(minor_starts) - 1 if len(minor) else 0):
        size = minor_starts[c + 1] - minor_starts[c]
        block = minor[matrix_starts[c] : matrix_starts[c + 1]].reshape(size, size)
        for i in range(size):
            block[i, i] += 1
            for j in range(i):
                block[j, i] = block[i, j]
        if size <= _SMALL:
            total[c] += invert(block)
    return major, coupling, minor, total


@inlined
def _unsigned(start: int, stop: int) -> range:
    return range(np.uintp(start), np.uintp(stop))


@compiled
def _solve(nesting: Nesting, major: Floats, coupling: Floats, inverse: Floats, vector: Floats) -> Floats:
    width, columns, row_starts, touch_starts, touched, _, cluster, minor, minor_starts, matrix_starts, _ = nesting
    out = vector.copy()
    reduced = vector[minor]
    solved = np.zeros(len(minor))
    for level in range(len(cluster)):
        first = minor_starts[cluster[level]]
        for s in range(touch_starts[level], touch_starts[level + 1]):
            for i in range(width):
                reduced[first + touched[s]] -= coupling[s, i] * vector[columns[row_starts[level], i]]
    for c in range(len(minor_starts) - 1):
        first = minor_starts[c]
        size = minor_starts[c + 1] - minor_starts[c]
        for i in range(size):
            for j in range(size):
                solved[first + i] += inverse[matrix_starts[c] + i * size + j] * reduced[first + j]
            out[minor[first + i]] = solved[first + i]
    for level in range(len(cluster)):
        for i in range(width):
            value = 0.0
            for j in range(width):
                value += major[level, i, j] * vector[columns[row_starts[level], j]]
            for s in range(touch_starts[level], touch_starts[level + 1]):
                value -= coupling[s, i] * solved[minor_starts[cluster[level]] + touched[s]]
            out[columns[row_starts[level], i]] = value
    return out


@compiled
def _solve_by_row(nesting: Nesting, major: Floats, coupling: Floats, inverse: Floats, rows: Floats) -> Floats:
    width, _, row_starts, touch_starts, touched, slots, cluster, _, minor_starts, matrix_starts, _ = nesting
    out = np.zeros(rows.shape)
    across = np.empty(coupling.shape)
    own = major.copy()
    for level in range(len(cluster)):
        base = matrix_starts[cluster[level]]
        size = minor_starts[cluster[level] + 1] - minor_starts[cluster[level]]
        touches = _unsigned(touch_starts[level], touch_starts[level + 1])
        for s in touches:
            line = base + touched[s] * size
            for i in range(width):
                value = 0.0
                for t in touches:
                    value -= inverse[np.uintp(line + touched[t])] * coupling[t, i]
                across[s, i] = value
                for j in range(width):
                    own[level, i, j] -= value * coupling[s, j]

        members = _unsigned(row_starts[level], row_starts[level + 1])
        for i in range(width):
            for j in range(width):
                value = own[level, i, j]
                for n in members:
                    out[n, i] += value * rows[n, j]
        for i in range(slots.shape[1]):
            for j in range(width):
                for n in members:
                    value = across[np.uintp(slots[n, i]), j]
                    out[n, j] += value * rows[n, width + i]
                    out[n, width + i] += value * rows[n, j]
            for j in range(slots.shape[1]):
                for n in members:
                    cell = base + touched[np.uintp(slots[n, i])] * size + touched[np.uintp(slots[n, j])]
                    out[n, width + i] += inverse[np.uintp(cell)] * rows[n, width + j]
    return out


@compiled
def gather(columns: Integers, loadings: Floats, effects: Floats) -> Floats:
    """Give Au."""
    out = np.zeros(len(columns))
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            out[n] += loadings[n, k] * effects[np.uintp(columns[n, k])]
    return out


@compiled
def scatter(columns: Integers, loadings: Floats, values: Floats, size: int) -> Floats:
    """Give A'v."""
    out = np.zeros(size)
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            out[np.uintp(columns[n, k])] += loadings[n, k] * values[n]
    return out


@compiled
def outer(columns: Integers, values: Floats, effects: Floats) -> Floats:
    """Give the entries of vu' that lie where those of A do."""
    out = np.empty(columns.shape)
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            out[n, k] = values[n] * effects[np.uintp(columns[n, k])]
    return out
