"""The steps from the sampler's coordinates to the coefficients, as kernels over flat arrays.

The state is one vector: the coefficients, any group effects, and each smooth's standard deviation. A step may rewrite
its own entries, and gives its share of the log density: a transform's log-Jacobian, or a log prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.numerics.complex_step import STEP
from bayesjoint.numerics.jit import inlined, internal


class Operands(NamedTuple):
    """A `Step` as its kernels get it, with the matrix as compressed rows and the entries as they were ``before``."""

    positions: Integers
    before: Floats
    constants: Floats
    starts: Integers
    columns: Integers
    weights: Floats


class Kernels(NamedTuple):
    """A step's two directions. ``pullback`` carries a gradient back, given the state that ``apply`` left."""

    apply: Callable[[Floats, Operands], float]
    pullback: Callable[[Floats, Floats, Operands], None]


class Step(NamedTuple):
    """Kernels with their data: a table of ``constants``, and a ``matrix`` whose columns are the state's entries."""

    kernels: Kernels
    positions: Integers
    constants: Floats = np.empty((0, 0))
    matrix: sparse.csr_array = sparse.csr_array((0, 0))


def placed(matrix: Floats | sparse.sparray, columns: Integers) -> sparse.csr_array:
    """Make a step's matrix, for a state of any length, from one that acts on the entries at ``columns``."""
    rows = sparse.csr_array(matrix)
    return sparse.csr_array((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], np.iinfo(np.int32).max))


@internal
def put(step: Operands, values: Floats, vector: Floats) -> None:
    """Write values at the step's positions. NumPy's indexing takes seconds longer to compile."""
    for i, position in enumerate(step.positions):
        vector[position] = values[i]


@inlined
def row_times(step: Operands, row: int, state: Floats) -> float:
    """Multiply a row of the matrix by the state."""
    total = 0.0
    for entry in range(step.starts[row], step.starts[row + 1]):
        total += step.weights[entry] * state[step.columns[entry]]
    return total


@inlined
def add_row(step: Operands, row: int, multiple: float, gradient: Floats) -> None:
    """Add a multiple of a row of the matrix to the gradient."""
    for entry in range(step.starts[row], step.starts[row + 1]):
        gradient[step.columns[entry]] += multiple * step.weights[entry]


def by_complex_step(function: Callable[[Numbers, Floats], tuple[Numbers, Numbers | complex]]) -> Kernels:
    """Make kernels from a function of a few entries and the constants, which gives their values and a log density."""

    def apply(state: Floats, step: Operands) -> float:
        values, log_density = function(step.before + 0j, step.constants)
        put(step, values.real.copy(), state)
        return float(log_density.real)

    def pullback(gradient: Floats, state: Floats, step: Operands) -> None:
        by_value = gradient[step.positions]
        for i, position in enumerate(step.positions):
            moved = step.before + 0j
            moved[i] += 1j * STEP
            values, log_density = function(moved, step.constants)
            gradient[position] = ((by_value * values).sum() + log_density).imag / STEP

    for kernel in (apply, pullback):  # Cached machine code is linked by name, so each closure needs its own.
        kernel.__qualname__ += f".{function.__module__}.{function.__name__}"
    return Kernels(internal(apply), internal(pullback))
