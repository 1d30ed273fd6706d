"""Markov random fields: an effect for each region, penalized by its differences from its neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, helmert, lapack

from bayesjoint.arrays import Floats
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import InputError
from bayesjoint.numerics.linear_algebra import inverse_and_log_determinant
from bayesjoint.numerics.sparse.levels import LevelBasis, Roughness
from bayesjoint.terms.bases.base import Spectrum


@dataclass(frozen=True, eq=False)
class MarkovField:
    """Indicators of regions, whose points are the regions' positions in the map.

    Differences between neighbours say nothing about the level of an island, or of any part cut off from
    the rest. Those levels get independent priors of the field's average variance, so that a small island
    is shrunk like any other region, and one without data is defined.
    """

    adjacency: Floats
    #: How many of the smoothest patterns to keep.
    size: int

    @classmethod
    def learn(cls, neighbors: Neighbors, size: int | None) -> "MarkovField":
        """Build the field on every region of the map, with data or without."""
        position = {region: place for place, region in enumerate(neighbors.adjacent)}
        adjacency = np.zeros((len(position), len(position)))
        for region, others in neighbors.adjacent.items():
            adjacency[position[region], [position[other] for other in others]] = 1
        if not adjacency.any():
            raise InputError("no region has a neighbour. Use bs='re' for independent effects.")
        if size is not None and size > len(position):
            raise InputError(f"k={size} is above the {len(position):,} regions. Lower k or leave it out.")
        return cls(adjacency, size or len(position))

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(points == np.arange(len(self.adjacency)), dtype=float)

    @cached_property
    def _graph(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The Laplacian, the indicators of the map's separate parts, and contrasts among the parts' means."""
        from scipy.sparse.csgraph import connected_components, laplacian

        adjacency = sparse.csr_array(self.adjacency)
        parts, part = connected_components(adjacency, directed=False)
        members = 1.0 * (part[:, None] == np.arange(parts))
        return sparse.csr_array(laplacian(adjacency)), members, members / members.sum(axis=0) @ helmert(parts).T

    def spectrum(self) -> Spectrum:
        """Diagonalize the penalty. If every pattern is kept, a triangular root does that with less work."""
        differences, members, contrasts = self._graph
        regions = len(members)
        penalty = differences.toarray()
        if contrasts.size:
            projection = members / members.sum(axis=0) @ members.T
            variances = inverse_and_log_determinant(penalty + projection)[0].diagonal() - projection.diagonal()
            penalty += contrasts @ contrasts.T / variances[self.adjacency.any(axis=1)].mean()
        if self.size == regions:
            root = lapack.dtrtri(cholesky(penalty[1:, 1:]))[0]
            vectors = np.column_stack([np.ones(regions), np.pad(root, ((1, 0), (0, 0)))])
            return Spectrum(vectors, np.append(0.0, np.ones(regions - 1))[None])
        full = Spectrum.of(penalty, np.ones((regions, 1)))
        kept = np.argsort(full.penalties[0], kind="stable")[: self.size]
        return Spectrum(full.vectors[:, kept], full.penalties[:, kept])

    def level_basis(self, table: Floats) -> LevelBasis:
        """Describe the regions' effects of a centred field that keeps every pattern, with a column for each."""
        differences, members, contrasts = self._graph
        regions, parts = members.shape
        # Each column's roughness is 1, which tells the weights of the differences and of the parts' levels.
        squares = np.column_stack(
            [np.vecdot(table.T, (differences @ table).T), ((table.T @ contrasts) ** 2).sum(axis=1)]
        )
        of_differences, of_levels = np.linalg.lstsq(squares, np.ones(len(squares)))[0]
        # Holding one region of each part makes the sparse matrix definite without data. The vectors take that back.
        held = 1.0 * (np.arange(regions)[:, None] == members.argmax(axis=0))
        matrix = of_differences * (differences + sparse.diags_array(held.sum(axis=1)))
        weights = np.repeat([-of_differences, of_levels], [parts, parts - 1])
        return LevelBasis(table, Roughness(matrix, np.hstack([held, contrasts]), weights))
