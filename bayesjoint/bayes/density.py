"""The density that NUTS samples. Its steps are a table, which one cached kernel runs for every model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.likelihoods.base import Likelihood, plain
from bayesjoint.numerics.jit import compiled, internal, switch
from bayesjoint.numerics.row_derivatives import Rows
from bayesjoint.parameters import priors
from bayesjoint.parameters.steps import Operands, Step, put
from bayesjoint.parameters.transforms import (
    cholesky_factor,
    exponential_sums,
    log_linear,
    noncentring,
    partial_correlations,
    shear,
    softplus,
)
from bayesjoint.terms.packed import PackedBlocks, apply, totals

#: Every kind of step.
_KINDS = (
    priors.INDEPENDENT,
    priors.OF_CORRELATIONS,
    noncentring.NORMAL_PRIOR,
    noncentring.KERNELS,
    log_linear.KERNELS,
    exponential_sums.KERNELS,
    softplus.KERNELS,
    shear.KERNELS,
    partial_correlations.KERNELS,
    cholesky_factor.KERNELS,
    cholesky_factor.CORRELATE,
)
_apply = switch(*(kind.apply for kind in _KINDS))
_pullback = switch(*(kind.pullback for kind in _KINDS))


class StepTable(NamedTuple):
    """The steps' arrays end to end."""

    #: A row for each step: its kind, and the shape of its constants.
    steps: Integers
    #: Where each step's positions, constants, row starts and weights begin, and in a last row where all end.
    bounds: Integers
    positions: Integers
    constants: Floats
    starts: Integers
    columns: Integers
    weights: Floats

    @classmethod
    def of(cls, steps: Sequence[Step]) -> "StepTable":
        """Copy some steps."""
        arrays = [(s.positions, s.constants.ravel(), s.matrix.indptr, s.matrix.data, s.matrix.indices) for s in steps]
        bounds = np.cumsum([[0] * 4, *([len(array) for array in own[:4]] for own in arrays)], axis=0)
        positions, constants, starts, weights, columns = map(np.concatenate, zip(*arrays, strict=True))
        kinds = np.array([(_KINDS.index(step.kernels), *step.constants.shape) for step in steps])
        return cls(kinds, bounds, positions, constants, starts.astype(np.intp), columns.astype(np.intp), weights)


@internal
def _operands(table: StepTable, number: int, tape: Floats) -> Operands:
    start = table.bounds[number]
    end = table.bounds[number + 1]
    own = slice(start[0], end[0])
    entries = slice(start[3], end[3])
    constants = table.constants[start[1] : end[1]].reshape(table.steps[number, 1], table.steps[number, 2])
    starts = table.starts[start[2] : end[2]]
    return Operands(table.positions[own], tape[own], constants, starts, table.columns[entries], table.weights[entries])


class Tables(NamedTuple):
    """All that a density needs but its row kernel."""

    #: The steps start here, with ``factor`` times the point's first entries added at ``whitened``.
    centre: Floats
    whitened: Integers
    factor: Floats
    #: Where the group effects, which take the point's other entries, start and stop. The smooths' sds follow them.
    effects: tuple[int, int]
    steps: StepTable
    #: So many steps give the parameters and their prior. The rest are the specification's own transforms.
    counted: int
    #: The `Packed` design, and the rows.
    offsets: Floats
    blocks: PackedBlocks
    response: Floats
    settings: Floats
    weights: Floats


@compiled
def forward(tables: Tables, point: Floats, last: int) -> tuple[Floats, float, Floats]:
    """Take a point through the steps before ``last``.

    Give the state, the log density of the counted steps, and a tape of the entries that each step found.
    """
    state = tables.centre.copy()
    width = tables.factor.shape[1]
    for row, shift in enumerate(tables.factor @ point[:width]):
        state[tables.whitened[row]] += shift
    for effect, value in enumerate(point[width:]):
        state[tables.effects[0] + effect] = value
    log_prior = 0.0
    tape = np.empty(len(tables.steps.positions))
    for number in range(last):
        step = _operands(tables.steps, number, tape)
        for i, position in enumerate(step.positions):
            step.before[i] = state[position]
        log_density = _apply(tables.steps.steps[number, 0], (state, step))
        log_prior += log_density if number < tables.counted else 0.0
    return state, log_prior, tape


@compiled
def backward(tables: Tables, state: Floats, tape: Floats, rows: Rows, out: Floats) -> float:
    """Sum the rows' log-likelihood, and write the density's gradient, undoing the steps in turn."""
    loglik, gradient = totals(tables.blocks, rows[0], rows[1], tables.weights, len(state))
    for number in range(len(tables.steps.steps) - 1, -1, -1):
        kind = tables.steps.steps[number, 0]
        step = _operands(tables.steps, number, tape)
        _pullback(kind, (gradient, state, step))
        if number >= tables.counted:  # What is pulled back from zero is the gradient of the log-Jacobian.
            unwanted = np.zeros(len(gradient))
            _pullback(kind, (unwanted, state, step))
            for position in step.positions:
                gradient[position] -= unwanted[position]
        put(step, step.before, state)
    width = tables.factor.shape[1]
    np.dot(gradient[tables.whitened], tables.factor, out[:width])
    for effect in range(len(out) - width):
        out[width + effect] = gradient[tables.effects[0] + effect]
    return loglik


@dataclass(frozen=True, eq=False)
class Density:
    """A log posterior, up to a constant, in coordinates in which it is near a standard normal."""

    tables: Tables
    likelihood: Likelihood

    @property
    def effects(self) -> slice:
        """The group effects' place in a state."""
        return slice(*self.tables.effects)

    def __len__(self) -> int:
        return int(self.tables.factor.shape[1] + self.effects.stop - self.effects.start)

    @np.errstate(all="ignore")  # The sampler treats what is not finite as a divergence.
    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient. `callbacks` makes the same calls without Python."""
        tables = self.tables
        state, log_prior, tape = forward(tables, plain(point), len(tables.steps.steps))
        rows = self.likelihood.kernel(apply(tables.offsets, tables.blocks, state), tables.response, tables.settings, 1)
        gradient = np.empty(len(point))
        return log_prior + backward(tables, state, tape, rows, gradient), gradient

    def state(self, point: Floats) -> Floats:
        """Give the coefficients, then any group effects, then the smooths' log standard deviations."""
        state = forward(self.tables, plain(point), self.tables.counted)[0]
        state[self.effects.stop :] = np.log(state[self.effects.stop :])
        return state
