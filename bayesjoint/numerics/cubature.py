"""Fixed rules for `separation`: weights above nodes in the unit cube, whose integrand is singular at the faces.

They were chosen by their error in the score of binary responses with correlations of 0.4 and of 0.8. Up to four
dimensions, a product of Gauss-Hermite rules beats Gauss-Legendre and quasi-random points. In five a lattice does.
"""

from functools import cache
from itertools import product
from typing import Literal

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from bayesjoint.arrays import Floats

#: A rough rule finds starting values, and a fine one checks the usual.
type Fineness = Literal["rough", "usual", "fine"]

#: The Gauss-Hermite nodes along each axis, by dimension. The first variables move the most others.
_SIZES: dict[Fineness, list[tuple[int, ...]]] = {
    "rough": [(4,), (4, 3), (4, 3, 2), (4, 3, 2, 2), (4, 3, 2, 2, 2)],
    "usual": [(16,), (11, 9), (8, 7, 6), (7, 5, 5, 4)],
    "fine": [(24,), (16, 12), (11, 9, 8), (10, 7, 6, 6)],
}
#: Nodes that are drawn in by this factor resolve the steep integrand of strong correlations.
_CONTRACTION = 0.85
#: The size and the multiplier of Korobov's lattice in five dimensions.
_LATTICES = {"usual": (1021, 59), "fine": (3067, 1376)}


@cache
def rule(dimension: int, fineness: Fineness) -> Floats:
    """Give a row of weights that add up to one, and then a row for each coordinate."""
    sizes = _SIZES[fineness]
    return _gauss_hermite(sizes[dimension - 1]) if dimension <= len(sizes) else _lattice(*_LATTICES[fineness])


def _gauss_hermite(sizes: tuple[int, ...]) -> Floats:
    axes = [np.transpose(roots_hermitenorm(size)) for size in sizes]
    nodes, weights = np.array(list(product(*axes))).T
    products = (weights * np.exp(nodes**2 * (1 - _CONTRACTION**2) / 2)).prod(axis=0)
    return np.vstack([products / products.sum(), ndtr(_CONTRACTION * nodes)])


def _lattice(size: int, multiplier: int) -> Floats:
    """Shift the lattice off the faces, and fold it so that the integrand is periodic."""
    generator = np.array([pow(multiplier, power, size) for power in range(5)])
    points = (np.outer(generator, np.arange(size)) / size + np.sqrt([2, 3, 5, 7, 11])[:, None]) % 1
    return np.vstack([np.full(size, 1 / size), abs(2 * points - 1)])
