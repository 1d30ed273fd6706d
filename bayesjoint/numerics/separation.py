"""The probability of a box of many normal variables, by separating some of them (Genz 1992).

Each of the first variables is integrated over its interval by a fixed rule, given those before it. The last three are
left to `boxes`, which is exact. The derivatives are those of the rule itself, so the result is a smooth likelihood.
"""

import math

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.boxes import ABOVE, BETWEEN, FREE, Places, add_box, is_interval, pair_place
from bayesjoint.numerics.conditioning import condition
from bayesjoint.numerics.jit import internal, spliced
from bayesjoint.numerics.orthants import ABSOLUTE
from bayesjoint.numerics.scalar_jets import Jet
from bayesjoint.numerics.tape import NONE, TOTAL, Adjoint, Tape, fill, new_adjoint, new_tape, pull_back, put, record

_BLOCK = 128
#: Where the exact variables' mean probability is below this, its absolute error would show, and the row is done again.
_SMALL = 1e-8
_TAIL_TOLERANCE = 1e-5


@internal
def _quantile(kind: int, limit: float, lower: float, share: float) -> tuple[Jet, Jet]:
    """Give an interval's log probability, and the point that has this share of it on its open or lower side."""
    sign = -1.0 if kind == ABOVE or (kind == BETWEEN and limit + lower > 0) else 1.0
    outer = jets.linear(jets.first(limit), sign, 0.0)
    if kind != BETWEEN:
        mass = jets.log_normal_cdf(outer)
        return mass, jets.score_of_tail(jets.linear(mass, 1.0, math.log(share)), sign)
    inner = jets.linear(jets.second(lower), sign, 0.0)
    if sign < 0:
        outer, inner = inner, outer
        share = 1 - share
    whole = jets.log_normal_cdf(outer)
    log_ratio = jets.subtract(jets.log_normal_cdf(inner), whole)
    part = jets.log(jets.linear(jets.exp(log_ratio), 1 - share, share))
    return jets.add(whole, jets.log_complement(log_ratio)), jets.score_of_tail(jets.add(whole, part), sign)


@internal
def _separate(tape: Tape, kinds: Integers, places: Places, j: int, shares: Floats) -> None:
    """Put variable j at each node, and condition the later limits on it."""
    lower = places.lower[j] if kinds[j, 0] == BETWEEN else NONE
    values = tape.values
    total = tape.total
    of_mass = record(tape, TOTAL, j, lower, NONE)
    of_point = record(tape, j, j, lower, NONE)
    known = (math.nan, math.nan, math.nan)
    mass = point = jets.ONE
    for node in range(len(shares)):
        wanted = (values[j, node], values[lower, node], shares[node])
        if wanted != known:  # A product rule repeats its first coordinates.
            known = wanted
            mass, point = _quantile(kinds[j, 0], *wanted)
        total[node] += put(of_mass, node, mass)
        values[j, node] = put(of_point, node, point)
    kinds[j].fill(FREE)
    every = np.ones(len(shares))
    for k in range(j + 1, len(kinds)):
        if is_interval(kinds[k, 0]):
            condition(tape, k, pair_place(places, j, k), j, False, every)
        if kinds[k, 0] == BETWEEN:
            condition(tape, places.lower[k], pair_place(places, j, k), j, False, every)


@internal
def _at_nodes(values: Floats, kinds: Integers, places: Places, shares: Floats) -> tuple[Tape, Integers]:
    """Give a tape with a column for each node, on which the first variables are separated, and the kinds left."""
    count, nodes = shares.shape
    tape = new_tape(len(values), nodes, 2 * count * (len(kinds) + 1))
    left = np.empty((len(kinds), nodes), np.intp)
    for j in range(len(values)):
        tape.values[j].fill(values[j])
    for j in range(len(kinds)):
        left[j].fill(kinds[j])
    done = 0
    for j in range(len(kinds)):
        if done < count and is_interval(kinds[j]):
            _separate(tape, left, places, j, shares[done])
            done += 1
    return tape, left


@internal
def _integrate(
    values: Floats, kinds: Integers, places: Places, rule: Floats, tolerance: float, order: int
) -> tuple[float, Floats, Floats, float]:
    """Give the log probability, the probability's relative derivatives, and the exact variables' share of it."""
    size = len(values)
    gradient = np.zeros(size)
    hessian = np.zeros((size, size))
    top = -np.inf
    total = separated = 0.0
    for start in range(0, rule.shape[1], _BLOCK):
        part = rule[:, start : start + _BLOCK].copy()
        weights = part[0]
        tape, left = _at_nodes(values, kinds, places, part[1:])
        masses = tape.total.copy()
        adjoint = new_adjoint(size, len(weights), order)
        add_box(tape, left, places, tolerance, adjoint)
        pull_back(tape, adjoint)
        highest = max(top, tape.total.max())
        if highest == -np.inf:
            continue
        shrink = math.exp(top - highest)
        top = highest
        total *= shrink
        separated *= shrink
        for node in range(len(weights)):
            separated += weights[node] * math.exp(masses[node] - top)
            weights[node] *= math.exp(tape.total[node] - top)
            total += weights[node]
        _accumulate(adjoint, weights, shrink, gradient, hessian)
    return top + math.log(total), gradient / total, hessian / total, total / separated


@internal
def _accumulate(adjoint: Adjoint, weights: Floats, shrink: float, gradient: Floats, hessian: Floats) -> None:
    """Add up the nodes' derivatives of the probability, after the sums so far have shrunk."""
    weighted = adjoint.gradient * weights
    products = weighted @ adjoint.gradient.T if adjoint.order > 1 else hessian
    for j in range(len(gradient)):
        gradient[j] = shrink * gradient[j] + weighted[j].sum()
        for k in range(j, len(gradient) if adjoint.order > 1 else 0):
            own = adjoint.hessian[j, k] @ weights if adjoint.filled[j, k] else 0.0
            hessian[j, k] = shrink * hessian[j, k] + products[j, k] + own


@spliced
def add_separated_box(tape: Tape, row: int, kinds: Integers, places: Places, rule: Floats, adjoint: Adjoint) -> None:
    """Add one row's log probability and derivatives. ``rule`` has the nodes' weights above their coordinates.

    The correlations must already be partial ones, each given the separated variables before its pair.
    """
    values = tape.values[:, row].copy()
    value, gradient, hessian, share = _integrate(values, kinds, places, rule, ABSOLUTE, adjoint.order)
    if not share > _SMALL:
        value, gradient, hessian, share = _integrate(values, kinds, places, rule, _TAIL_TOLERANCE, adjoint.order)
    tape.total[row] += value
    for j in range(len(values)):
        adjoint.gradient[j, row] += gradient[j]
        for k in range(j, len(values) if adjoint.order > 1 else 0):
            fill(adjoint.hessian, adjoint.filled, j, k)
            adjoint.hessian[j, k, row] += hessian[j, k] - gradient[j] * gradient[k]
