"""Cubic splines on an interval or a rectangle, combined to be orthonormal with a diagonal roughness penalty."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.p_spline import b_splines
from bayesjoint.terms.bases.tensor import row_products

#: Gauss-Legendre nodes between two knots, for one and for two dimensions.
_NODES = {1: 8, 2: 4}


@dataclass(frozen=True, eq=False)
class Orthonormal:
    """Functions of mean square 1 over the domain, from the constant up to the roughest."""

    domain: Floats  # Each axis's two ends, in a row.
    knots: int
    transform: Floats
    #: Each function's integrated squared second derivatives; in two dimensions, the thin plate penalty.
    roughness: Floats

    @classmethod
    def on(cls, domain: Floats, knots: int) -> "Orthonormal":
        """Build the basis with this many evenly spaced interior knots along each axis."""
        dimension = len(domain)
        size = (knots + 4) ** dimension
        raw = cls(domain, knots, np.eye(size), np.zeros(size))
        nodes, weights = raw.quadrature()
        values = raw(nodes)
        gram = values.T * weights @ values / raw.volume
        orders = [np.bincount(axes, minlength=dimension) for axes in product(range(dimension), repeat=2)]
        bends = [raw._splines(nodes, order) for order in orders]
        roughness, transform = eigh(sum(bend.T * weights @ bend for bend in bends), gram)
        # The eigensolver's basis of the planes is arbitrary: use the constant and a slope down each axis.
        planes = np.c_[np.ones(len(nodes)), np.sqrt(12) * (domain.mean(axis=1) - nodes) / np.ptp(domain, axis=1)]
        transform *= np.where(raw(domain[None, :, 0]) @ transform < 0, -1, 1)
        transform[:, : dimension + 1] = np.linalg.solve(gram, values.T * weights @ planes / raw.volume)
        roughness[: dimension + 1] = 0
        return replace(raw, transform=transform, roughness=roughness)

    def __len__(self) -> int:
        return len(self.roughness)

    @property
    def volume(self) -> float:
        """The domain's length or area."""
        return float(np.ptp(self.domain, axis=1).prod())

    def _splines(self, points: Floats, orders: np.typing.ArrayLike) -> Floats:
        axes = zip(points.T, self.domain, np.asarray(orders), strict=True)
        return row_products(b_splines(np.linspace(a, b, self.knots + 2), 3)(x, order) for x, (a, b), order in axes)

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function (column) at each point (row)."""
        return self._splines(points, np.zeros(len(self.domain), int)) @ self.transform

    def quadrature(self) -> tuple[Floats, Floats]:
        """Give nodes (rows) and weights for integrals over the domain."""
        unit, weights = legendre.leggauss(_NODES[len(self.domain)])
        panels = self.knots + 1
        places = (np.arange(panels)[:, None] + (unit + 1) / 2).ravel() / panels
        shares = np.tile(weights / 2 / panels, panels)
        nodes = np.array(list(product(*(low + (high - low) * places for low, high in self.domain))))
        return nodes, self.volume * np.prod(list(product(shares, repeat=len(self.domain))), axis=1)

    def weights_up_to(self, ends: Floats) -> Floats:
        """Give each end its own weights (columns) on the same nodes, for integrals from the start to there."""
        count = _NODES[1]
        panels = self.knots + 1
        unit = legendre.leggauss(count)[0]
        # Within a panel, integrate the polynomial through its nodes.
        integrals = legendre.legint(np.linalg.inv(legendre.legvander(unit, count - 1)), lbnd=-1)
        places = (ends - self.domain[0, 0]) / self.volume * panels
        reached = np.clip(2 * (places - np.arange(panels)[:, None]) - 1, -1, 1)
        weights = legendre.legval(reached, integrals).swapaxes(0, 1) * (reached > -1)[:, None]
        return np.asarray(weights.reshape(panels * count, len(ends)) * self.volume / panels / 2)
