"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor (Pinheiro and Chao 2006)."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.special import roots_hermitenorm

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_count
from bayesjoint.estimation.integrators.base import Parameters
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.laplace import GroupedRows, Integral, Laplace, Mode
from bayesjoint.numerics.threads import parallel_map

MOST_POINTS = 10_000
MOST_NODES = 200
_MOST_CELLS = 2**17


@dataclass(frozen=True)
class QuadratureIntegrator(LaplaceIntegrator):
    """Quadrature with so many nodes along each effect, by default fewer the more effects there are."""

    nodes: int | None = None

    def marginal(self, loglik: GroupedRows, parameters: Parameters) -> Laplace:
        laplace = super().marginal(loglik, parameters)
        if not loglik.likelihood.quadratic:
            return Quadrature(laplace, self.nodes)
        check_count("nodes", 1 if self.nodes is None else self.nodes)
        return laplace  # It is exact, as is any number of nodes.


def default_nodes(width: int) -> int:
    """Give the usual number of nodes along each of so many effects: fewer the more there are."""
    return {1: 25, 2: 11, 3: 7}.get(width, 5)


def most_nodes(width: int) -> int:
    """Give the largest number of nodes allowed along each of so many effects."""
    return min(MOST_NODES, int(MOST_POINTS ** (1 / width) + 1e-9))


def takes_default_nodes(marginal: Laplace) -> bool:
    """Tell whether quadrature can refine a likelihood without being given a number of nodes."""
    width = marginal.nesting.width
    is_exact = marginal.loglik.likelihood.quadratic
    return marginal.single_factor and not is_exact and default_nodes(width) <= most_nodes(width)


class Quadrature(Laplace):
    """The integral of ``laplace``, on a grid that is centred at each group's mode and shaped by its curvature."""

    def __init__(self, laplace: Laplace, nodes: int | None = None) -> None:
        vars(self).update(vars(laplace))  # Its sorted rows are shared, and its last mode is the start.
        width = self.nesting.width
        if not self.single_factor:
            raise InputError("quadrature needs a single grouping factor. Use method='laplace' or sample().")
        nodes = default_nodes(width) if nodes is None else nodes
        check_count("nodes", nodes)
        if nodes > (most := most_nodes(width)):
            raise InputError(
                f"{nodes} nodes in {width} dimensions make {nodes**width:,} points a group; the limits are"
                f" {MOST_POINTS:,} points and {MOST_NODES} nodes. Use nodes={most} or fewer, or method='laplace'."
            )
        points, weights = (np.array(list(product(part, repeat=width))) for part in roots_hermitenorm(nodes))
        self.nodes = nodes
        self.condition = self.condition and Quadrature(self.condition, nodes)
        self.parts = [Quadrature(part, nodes) for part in laplace.parts]
        self.name = f"Adaptive quadrature with {nodes} nodes"
        self._points = points
        self._log_weights = (np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2).sum(axis=1)
        starts = self.nesting.row_starts
        cuts = np.searchsorted(starts, np.arange(0, starts[-1], 1 + _MOST_CELLS // len(points)))
        self._batches = [slice(*ends) for ends in pairwise(np.unique(np.append(cuts, len(starts) - 1)))]
        self._lower = np.tri(width, dtype=bool)

    def integrate(self, mode: Mode) -> Integral:
        if self.nodes == 1:
            return super().integrate(mode)
        parts = parallel_map(lambda levels: self._levels(mode, levels), self._batches)
        values, by_fixed, by_loadings, by_level, by_curvature = map(np.concatenate, zip(*parts, strict=True))
        by_mode = np.zeros(self.size)
        by_mode[self.nesting.columns[self.nesting.row_starts[:-1]]] = by_level
        return Integral(float(values.sum()), by_fixed.T.copy(), by_loadings, by_mode, by_curvature)

    def unit_values(self, mode: Mode) -> Floats:
        return np.concatenate([self._levels(mode, levels)[0] for levels in self._batches])

    def _levels(self, mode: Mode, levels: slice) -> tuple[Floats, ...]:
        """Integrate some levels, with the parts of an `Integral`. Levels or rows run along the first axes."""
        starts = self.nesting.row_starts[levels.start : levels.stop + 1]
        rows = slice(starts[0], starts[-1])
        firsts = starts[:-1] - starts[0]
        level = np.arange(len(starts) - 1).repeat(np.diff(starts))
        loadings = mode.loadings[rows]
        points = self._points
        centre = mode.effects[self.nesting.columns[starts[:-1]]]
        root = np.linalg.cholesky(mode.curvature.major_inverse[levels])
        turned = np.einsum("nj,njk->nk", loadings, root[level])
        loglik = self.loglik
        likelihood = loglik.likelihood
        shifts = mode.shifts[rows, None] + turned @ points.T
        found = likelihood.shifted(mode.fixed[:, rows], loglik.response[:, rows], loglik.weights[rows], shifts)
        effects = centre[:, None] + points @ root.mT
        terms = np.add.reduceat(found.along[0], firsts) - (effects**2).sum(axis=2) / 2 + self._log_weights
        shares = np.exp(terms - terms.max(axis=1, keepdims=True))
        totals = terms.max(axis=1) + np.log(shares.sum(axis=1)) + np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        slopes = np.where(shares[level] > 0, shares[level] * found.partials[0], 0)
        by_fixed = slopes.sum(axis=2).T
        by_shift = by_fixed[:, likelihood.entered].sum(axis=1)
        moments = (slopes @ points).take(likelihood.entered, axis=0).sum(axis=0)
        by_loadings = by_shift[:, None] * centre[level] + np.einsum("njk,nk->nj", root[level], moments)
        effects *= shares[..., None]
        by_centre = np.add.reduceat(by_shift[:, None] * loadings, firsts) - effects.sum(axis=1)
        by_root = np.add.reduceat(loadings[:, :, None] * moments[:, None], firsts) - effects.mT @ points
        # Carry that back through RR' = H⁻¹ (Murray 2016), with the identity for the log determinant.
        inner = root.mT @ by_root + np.eye(points.shape[1])
        inner = np.where(self._lower, inner, inner.mT)
        return totals, by_fixed, by_loadings, by_centre, np.einsum("njk,nk->nj", (root @ inner / -2)[level], turned)
