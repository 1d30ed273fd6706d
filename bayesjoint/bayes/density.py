"""The density that NUTS samples. Its steps are a table, which one cached kernel runs for every model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.secant import Score
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.parameters import priors
from bayesjoint.parameters.steps import Operands, Step, put, switch
from bayesjoint.parameters.transforms import cholesky_factor, log_linear, noncentring, partial_correlations, softplus

#: Every kind of step.
_KINDS = (
    priors.INDEPENDENT,
    priors.OF_CORRELATIONS,
    noncentring.NORMAL_PRIOR,
    noncentring.KERNELS,
    log_linear.KERNELS,
    softplus.KERNELS,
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


@compiled
def _run(table: StepTable, counted: int, last: int, state: Floats) -> tuple[float, Floats]:
    """Take the state through the steps before ``last``.

    Give the log density of the first ``counted``, and a tape of the entries that each step found.
    """
    total = 0.0
    tape = np.empty(len(table.positions))
    for number in range(last):
        step = _operands(table, number, tape)
        for i, position in enumerate(step.positions):
            step.before[i] = state[position]
        log_density = _apply(table.steps[number, 0], (state, step))
        total += log_density if number < counted else 0.0
    return total, tape


@compiled
def _pull_back(table: StepTable, counted: int, tape: Floats, state: Floats, gradient: Floats) -> None:
    """Undo all the steps, carrying a gradient back through them and adding that of their log density."""
    for number in range(len(table.steps) - 1, -1, -1):
        step = _operands(table, number, tape)
        _pullback(table.steps[number, 0], (gradient, state, step))
        if number >= counted:  # What is pulled back from zero is the gradient of the log-Jacobian.
            unwanted = np.zeros(len(gradient))
            _pullback(table.steps[number, 0], (unwanted, state, step))
            gradient -= unwanted
        put(step, step.before, state)


@dataclass(frozen=True, eq=False)
class Density:
    """A log posterior, up to a constant, in coordinates in which it is near a standard normal."""

    #: The steps start here, with ``factor`` times the point's first entries added at ``whitened``.
    centre: Floats
    whitened: Integers
    factor: Floats
    #: The group effects, which take the point's other entries. The smooths' standard deviations follow them.
    effects: slice
    table: StepTable
    #: So many steps give the parameters and their prior. The rest are the specification's own transforms.
    counted: int
    #: The log-likelihood and its gradient, as a function of what the steps leave.
    score: Score

    def __len__(self) -> int:
        return int(self.factor.shape[1] + self.effects.stop - self.effects.start)

    def _forward(self, point: Floats, last: int) -> tuple[Floats, float, Floats]:
        state = self.centre.copy()
        state[self.whitened] += self.factor @ point[: self.factor.shape[1]]
        state[self.effects] = point[self.factor.shape[1] :]
        return state, *_run(self.table, self.counted, last, state)

    @np.errstate(all="ignore")  # The sampler treats what is not finite as a divergence.
    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient."""
        state, log_prior, tape = self._forward(point, len(self.table.steps))
        gradient = np.zeros(len(state))
        loglik, gradient[: self.effects.stop] = self.score(state[: self.effects.stop])
        _pull_back(self.table, self.counted, tape, state, gradient)
        return log_prior + loglik, np.concatenate([gradient[self.whitened] @ self.factor, gradient[self.effects]])

    def linear_vector(self, point: Floats) -> Floats:
        """Give what ``score`` takes."""
        return self._forward(point, len(self.table.steps))[0][: self.effects.stop]

    def state(self, point: Floats) -> Floats:
        """Give the coefficients, then any group effects, then the smooths' log standard deviations."""
        state = self._forward(point, self.counted)[0]
        state[self.effects.stop :] = np.log(state[self.effects.stop :])
        return state
