"""Margins of any family and a copula, put together into a row kernel. `scores` describes its predictors and response.

The copula joins distribution functions: P(Y1 ≤ y1, Y2 ≤ y2) = C(F1(y1), F2(y2)).
"""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.bivariate_mixed import add_pair_copula
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.gaussian_mixed import add_gaussian_copula, most_steps, packed_rules
from bayesjoint.families.base import Family
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.scores import COLUMNS, LOWER, record_scores, table_of
from bayesjoint.numerics.boxes import Places
from bayesjoint.numerics.cubature import Fineness
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.numerics.row_derivatives import Rows, zero_rows
from bayesjoint.numerics.tape import Adjoint, Tape, new_adjoint, new_tape, pull_back

_BLOCK = 128
#: The settings begin with the number of margins, whether a copula ties them, and the tolerance.
_HEADER = 3


def mixed_likelihood(
    families: Sequence[Family], copula: Copula, tolerance: float = EXACT, fineness: Fineness = "usual"
) -> Likelihood:
    """Give the likelihood. ``fineness`` is that of the rule for rows that have over three intervals."""
    header = [len(families), not isinstance(copula, Independence), tolerance]
    table = table_of(families, len(copula.slots))
    if (form := copula.form) is not None:
        return Likelihood(pair_rows, np.concatenate([header, table.ravel(), form]))
    assert isinstance(copula, Gaussian | Independence)
    return Likelihood(gaussian_rows, np.concatenate([header, table.ravel(), packed_rules(len(families), fineness)]))


@compiled
def _margins(
    predictors: Floats, response: Floats, settings: Floats, start: int, rows: int
) -> tuple[Tape, Integers, Places]:
    """Give a tape of some rows with their scores on it, the scores' kinds, and the places of the other variables."""
    size = int(settings[0])
    table = settings[_HEADER : _HEADER + size * COLUMNS].astype(np.intp).reshape(size, COLUMNS)
    places = Places(table[:, LOWER].copy(), size)
    tape = new_tape(max(len(predictors), int(places.lower.max()) + 1), rows, 3 * size + most_steps(size))
    for k in range(len(predictors)):
        for row in range(rows):
            tape.values[k, row] = predictors[k, start + row]
    return tape, record_scores(tape, response, start, table, settings[1] != 0), places


@compiled
def _conclude(tape: Tape, adjoint: Adjoint, start: int, out: Rows) -> None:
    """Carry the derivatives back to the predictors, and write these rows' results."""
    value, gradient, hessian = out
    pull_back(tape, adjoint)
    for row in range(len(tape.total)):
        value[start + row] = tape.total[row]
    for j in range(len(gradient) if adjoint.order > 0 else 0):
        for row in range(len(tape.total)):
            gradient[j, start + row] = adjoint.gradient[j, row]
        for k in range(j, len(gradient)):
            for row in range(len(tape.total) if adjoint.filled[j, k] else 0):
                hessian[j, k, start + row] = hessian[k, j, start + row] = adjoint.hessian[j, k, row]


@compiled
def gaussian_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate the Gaussian copula, or none, at the scores."""
    out = zero_rows(predictors, order)
    rules = settings[_HEADER + int(settings[0]) * COLUMNS :]
    for start in range(0, predictors.shape[1], _BLOCK):
        rows = min(_BLOCK, predictors.shape[1] - start)
        tape, kinds, places = _margins(predictors, response, settings, start, rows)
        adjoint = new_adjoint(len(tape.values), rows, order)
        if settings[1]:
            add_gaussian_copula(tape, kinds, places, settings[2], rules, adjoint)
        _conclude(tape, adjoint, start, out)
    return out


@compiled
def pair_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate any other copula, of two responses, at their scores."""
    out = zero_rows(predictors, order)
    form = settings[_HEADER + 2 * COLUMNS :]
    for start in range(0, predictors.shape[1], _BLOCK):
        rows = min(_BLOCK, predictors.shape[1] - start)
        tape, kinds, places = _margins(predictors, response, settings, start, rows)
        adjoint = new_adjoint(len(tape.values), rows, order)
        add_pair_copula(tape, kinds, places, settings[2], form, adjoint)
        _conclude(tape, adjoint, start, out)
    return out
