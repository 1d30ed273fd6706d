"""Carrying vectors, objectives and estimates through a change of coordinates."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.estimation.estimate import Estimate, Peak
from bayesjoint.estimation.objective import Objective, reparametrized
from bayesjoint.estimation.penalized import Problem
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.sparse.bordered import congruent
from bayesjoint.numerics.sparse.inverse import propagated
from bayesjoint.parameters.transforms.base import Reparametrization

_GAP = 1e-6


def inverse(change: Reparametrization) -> Reparametrization:
    """Go the other way."""
    return Reparametrization(change.positions, change.backward, change.forward)


def composed(*steps: Reparametrization) -> Reparametrization:
    """Take several steps in turn. The last has the positions of all."""
    positions = steps[-1].positions
    places = [(step, np.nonzero(step.positions[:, None] == positions)[1]) for step in steps]

    def in_turn(values: Numbers, *, back: bool = False) -> Numbers:
        values = values.copy()
        for step, own in reversed(places) if back else places:
            values[own] = (step.backward if back else step.forward)(values[own])
        return values

    return Reparametrization(positions, in_turn, partial(in_turn, back=True)) if len(steps) > 1 else steps[0]


def mapped(change: Reparametrization, vector: Floats) -> Floats:
    """Give a whole vector in the new coordinates."""
    point = vector.copy()
    point[change.positions] = change.forward(vector[change.positions, None])[:, 0]
    return point


def objective_in(change: Reparametrization, objective: Objective) -> Objective:
    """Make an objective a function of the new coordinates."""
    return reparametrized(objective, change.positions, partial(_with_derivatives, change.backward))


def problem_in(change: Reparametrization, problem: Problem) -> Problem:
    """Put a problem's likelihood in new coordinates, for coefficients that have no other prior."""

    def score_variance(point: Floats) -> Floats:
        assert problem.score_variance is not None
        jacobian = _jacobian(inverse(change), point)
        return jacobian.T @ problem.score_variance(mapped(inverse(change), point)) @ jacobian

    loglik = objective_in(change, problem.loglik)
    return replace(problem, loglik=loglik, score_variance=score_variance if problem.score_variance else None)


def _jacobian(change: Reparametrization, vector: Floats) -> Floats:
    at = change.positions
    jacobian = np.eye(len(vector))
    jacobian[np.ix_(at, at)] = _with_derivatives(change.forward, vector[at])[1]
    return jacobian


def estimate_in(change: Reparametrization, estimate: Estimate) -> Estimate:
    """Give an estimate in the new coordinates, by the delta method."""
    at = change.positions
    jacobian = _with_derivatives(change.forward, estimate.coefficients[at])[1]
    return replace(
        estimate,
        coefficients=mapped(change, estimate.coefficients),
        covariance=propagated(estimate.covariance, at, jacobian),
        information=congruent(estimate.information, at, np.linalg.inv(jacobian)),
        other_maxima=[Peak(mapped(change, peak.coefficients), peak.height) for peak in estimate.other_maxima],
    )


def _with_derivatives(function: Analytic, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Give a map's value and two derivatives from one call, as a small fit needs many: differences of complex steps."""
    size = len(values)
    points = values[:, None] + np.column_stack([np.zeros(size), _GAP * np.eye(size)])
    found = function((points[:, None] + 1e-30j * np.eye(size)[..., None]).reshape(size, -1))
    slopes = found.imag.reshape(size, size, -1) / 1e-30
    second = (slopes[..., 1:] - slopes[..., :1]) / _GAP
    return found.real[:, 0], slopes[..., 0], (second + second.transpose(0, 2, 1)) / 2
