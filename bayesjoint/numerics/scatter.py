"""Sums over rows that are indices into small tables."""

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import compiled


@compiled
def cross_tabulate(weights: Floats, first: Integers, height: int, second: Integers, width: int) -> Floats:
    """Add each row's weight to cell (``first``, ``second``)."""
    out = np.zeros((height, width))
    for row in range(len(weights)):
        out[first[row], second[row]] += weights[row]
    return out


@compiled
def add_table_rows(weights: Floats, first: Integers, height: int, second: Integers, table: Floats) -> Floats:
    """Add each row's weight times ``table[second]`` to line ``first``."""
    out = np.zeros((height, table.shape[1]))
    for row in range(len(weights)):
        target = first[row]
        source = second[row]
        weight = weights[row]
        for column in range(table.shape[1]):
            out[target, column] += weight * table[source, column]
    return out
