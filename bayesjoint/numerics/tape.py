"""Reverse-mode derivatives to the second order, for a block of rows at once (Gower and Mello 2012).

A step overwrites one variable with a function of up to three, or adds such a function to each row's total.
"""

from typing import NamedTuple, cast

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.scalar_jets import Jet

#: The target of a step that adds to the total, and the place of an input that a step does not have.
TOTAL = NONE = cast(int, np.intp(-1))  # numba would compile each step again for a plain literal.


class Tape(NamedTuple):
    """Variables (V, n) as they are now, the total (n), and the steps that made them."""

    values: Floats
    total: Floats
    #: Each step's target and inputs, and in an array of one entry the number of steps.
    steps: Integers
    length: Integers
    #: Each step's derivatives (9, n) in its inputs: a, b, c, then aa, ab, bb, ac, bc, cc.
    partials: Floats


class Adjoint(NamedTuple):
    """The total's gradient (V, n) and the upper triangle of its Hessian, of which only what is ``filled`` counts."""

    order: int
    gradient: Floats
    hessian: Floats
    filled: Mask


@internal
def new_tape(variables: int, rows: int, most_steps: int) -> Tape:
    """Start with all values zero."""
    steps = np.empty((most_steps, 4), np.intp)
    return Tape(
        np.zeros((variables, rows)), np.zeros(rows), steps, np.zeros(1, np.intp), np.empty((most_steps, 9, rows))
    )


@internal
def new_adjoint(variables: int, rows: int, order: int) -> Adjoint:
    """Start with all derivatives zero."""
    hessian = np.empty((variables, variables, rows if order > 1 else 0))
    return Adjoint(order, np.zeros((variables, rows)), hessian, np.zeros((variables, variables), np.bool_))


@internal
def record(tape: Tape, target: int, a: int, b: int, c: int) -> Floats:
    """Append a step, and give the array for its derivatives."""
    number = tape.length[0]
    tape.length[0] += 1
    for place, variable in enumerate((target, a, b, c)):
        tape.steps[number, place] = variable
    partials: Floats = tape.partials[number]
    return partials


@inlined
def put(partials: Floats, row: int, jet: Jet) -> float:
    """Write the derivatives of a step with up to two inputs, and give its value."""
    value, partials[0, row], partials[1, row], partials[3, row], partials[4, row], partials[5, row] = jet
    return value


@inlined
def fill(hessian: Floats, filled: Mask, j: int, k: int) -> None:
    """Make an adjoint's entry (j, k), with j ≤ k, ready to be added to."""
    if not filled[j, k]:
        filled[j, k] = True
        for row in range(hessian.shape[2]):
            hessian[j, k, row] = 0.0


@internal
def _add_product(out: Floats, factor: float, first: Floats, second: Floats) -> None:
    for row in range(len(out)):
        out[row] += factor * first[row] * second[row]


@internal
def _take(out: Floats, source: Floats) -> None:
    for row in range(len(out)):
        out[row] = source[row]
        source[row] = 0.0


@internal
def pull_back(tape: Tape, adjoint: Adjoint) -> None:
    """Turn the derivatives in the variables as they are now into those in the variables as they began."""
    size, rows = tape.values.shape
    slope = np.empty(rows)
    across = np.empty((size + 1, rows))
    linked = np.zeros(size, np.bool_)
    for number in range(tape.length[0] - 1 if adjoint.order > 0 else -1, -1, -1):
        target = tape.steps[number, 0]
        partials = tape.partials[number]
        if target == TOTAL:
            slope.fill(1.0)
        else:
            _take(slope, adjoint.gradient[target])
        for k in range(size):
            low = min(k, target)
            high = max(k, target)
            linked[k] = target != TOTAL and adjoint.filled[low, high]
            if linked[k]:
                _take(across[k], adjoint.hessian[low, high])
                adjoint.filled[low, high] = False
        for a in range(3):
            j = tape.steps[number, 1 + a]
            if j != NONE:
                _add_product(adjoint.gradient[j], 1.0, slope, partials[a])
                if adjoint.order > 1:
                    _push_edges(tape.steps[number], a, partials, slope, across, linked, adjoint)


@internal
def _push_edges(
    step: Integers, a: int, partials: Floats, slope: Floats, across: Floats, linked: Mask, adjoint: Adjoint
) -> None:
    """Hand an input its share of the target's second derivatives, which are ``across`` where it is ``linked``."""
    target = step[0]
    j = step[1 + a]
    for k in range(len(linked)):
        if linked[k] and k != target:
            fill(adjoint.hessian, adjoint.filled, min(j, k), max(j, k))
            _add_product(adjoint.hessian[min(j, k), max(j, k)], 2.0 if j == k else 1.0, partials[a], across[k])
    curved = target != TOTAL and linked[target]
    scaled = across[-1]
    if curved:
        scaled.fill(0.0)
        _add_product(scaled, 1.0, across[target], partials[a])
    for b in range(3):
        k = step[1 + b]
        if k >= j:
            fill(adjoint.hessian, adjoint.filled, j, k)
            _add_product(adjoint.hessian[j, k], 1.0, slope, partials[3 + min(a, b) + max(a, b) * (max(a, b) + 1) // 2])
            if curved:
                _add_product(adjoint.hessian[j, k], 1.0, scaled, partials[b])
