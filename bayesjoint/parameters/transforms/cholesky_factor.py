"""A covariance's Cholesky factor from its standard deviations and correlations, and effects from their innovations.

The priors are of what goes into these steps, so neither adds to the log density.
"""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jit import internal, portable
from bayesjoint.parameters.steps import Kernels, Operands, Step, add_row, by_complex_step, put, row_times
from bayesjoint.parameters.transforms.base import Transform


@dataclass(frozen=True, eq=False)
class CholeskyFactor(Transform):
    """The diagonal and then the rest, from standard deviations in these ``units`` and the entries of `cholesky`."""

    units: Floats

    def forward(self, values: Numbers) -> Numbers:
        count = len(self.units)
        found = values.copy()
        for k, unit in enumerate(self.units):
            places = [count + place for place in cholesky.row(k, len(values) - count)] if len(values) > count else []
            diagonal = values[k] * np.sign(values[k].real)
            found[places] /= diagonal
            found[k] = unit * diagonal * cholesky.length(found, places)
        return found

    def backward(self, coordinates: Numbers) -> Numbers:
        return _factor(coordinates, self.units[None])[0]

    def step(self) -> Step:
        return Step(KERNELS, self.positions, self.units[None])


@portable
def _factor(coordinates: Numbers, units: Floats) -> tuple[Numbers, complex]:
    count = units.size
    entries = coordinates[count:]
    found = coordinates.copy()
    for k in range(count):
        places = cholesky.row(k if len(entries) else 0, len(entries))
        found[k] /= units[0, k] * cholesky.length(entries, places)
        for place in places:
            found[count + place] *= found[k]
    return found, 0j


@internal
def _loadings(state: Floats, step: Operands) -> tuple[Floats, Floats]:
    """Give the factor with its columns divided by the innovations' standard deviations, and those.

    The matrix has a row for each cell of the factor and then for each standard deviation.
    """
    width = int(step.constants[0, 0])
    rows = np.array([row_times(step, row, state) for row in range(width * width + width)]).reshape(-1, width)
    return rows[:width] / rows[width], rows[width]


@internal
def _correlate(state: Floats, step: Operands) -> float:
    loadings, sds = _loadings(state, step)
    put(step, (step.before.reshape(-1, len(sds)) @ loadings.T).ravel(), state)
    return 0.0


@internal
def _pull_back_effects(gradient: Floats, state: Floats, step: Operands) -> None:
    loadings, sds = _loadings(state, step)
    width = len(sds)
    by_effect = gradient[step.positions].reshape(-1, width)
    by_loading = by_effect.T @ step.before.reshape(-1, width)
    put(step, (by_effect @ loadings).ravel(), gradient)
    for cell in range(width * width):
        k, j = divmod(cell, width)
        add_row(step, cell, by_loading[k, j] / sds[j], gradient)
        add_row(step, width * width + j, -by_loading[k, j] * loadings[k, j] / sds[j], gradient)


KERNELS = by_complex_step(_factor)
CORRELATE = Kernels(_correlate, _pull_back_effects)
