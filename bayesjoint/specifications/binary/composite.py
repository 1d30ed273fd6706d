"""The two-stage pairwise composite likelihood of four or more equations (Zhao and Joe 2005)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import LARGEST_ENTRY, Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.pairwise import Pairwise
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.terms.design import Columns, Design

_LEAST_EIGENVALUE = 1e-4


def refuse(*_: object) -> NoReturn:
    """Stand where the full likelihood would."""
    raise InputError(
        "this needs the full likelihood, and a model of four or more equations has only those of its pairs. It has"
        " no NUTS, AIC, joint predictions or simulation. Fit the two or three responses that the question is about."
    )


def two_stage(margins: Estimate, loglik: LogLikelihood, links: Sequence[str], penalty: Floats) -> Estimate:
    """Estimate each correlation at the margins' separate estimates, and give all a sandwich covariance.

    ``penalty`` is the diagonal of the margins' smoothing penalty.
    """
    size = len(penalty)
    columns = loglik.design.predictors
    pairs = Pairwise(len(links)).pairs
    point = np.append(margins.coefficients, np.zeros(len(pairs)))
    faults = np.append(margins.faults, np.zeros(len(pairs), np.intp))
    alone = replace(loglik, likelihood=Independence(len(links)).likelihood(links, EXACT))
    slopes = np.zeros((len(pairs), size))
    variances = np.zeros(len(pairs))
    parts = []
    for place, (j, k) in enumerate(pairs):
        likelihood = Gaussian(2).likelihood([links[j], links[k]], EXACT)
        own = columns[len(links) + place]
        part = LogLikelihood(likelihood, Design([columns[j], columns[k], own]), loglik.response[[j, k]], loglik.weights)
        held = [Columns((), columns[m](point)) for m in (j, k)]
        alone_in_vector = Columns(tuple((block, 0 * at) for block, at in own.pieces), own.offset)
        single = replace(part, design=Design([*held, alone_in_vector]))
        limit = np.full(1, LARGEST_ENTRY)
        found = fit_penalized(
            Problem(single, np.zeros((0, 1)), -limit, limit), np.zeros(1), Smoothing("aic", np.empty(0))
        )
        point[size + place] = found.coefficients[0]
        faults[size + place] = found.faults[0]
        slopes[place] = part(point).hessian[size + place, :size]
        variances[place] = found.covariance[0, 0]
        parts.append(part)
    # The estimating equations are block triangular: the margins' do not involve the correlations.
    bread = block_diag(margins.covariance, np.diag(variances))
    bread[size:, :size] = variances[:, None] * slopes @ margins.covariance
    filling = _score_products(alone, parts, point) + np.diag(np.append(penalty, 0 * variances))
    valid = _valid(point[size:], len(links))
    faults[size:][(valid != point[size:]) & (faults[size:] == Fault.NONE)] = Fault.AT_LIMIT
    return replace(
        margins,
        coefficients=np.append(point[:size], valid),
        covariance=bread @ filling @ bread.T,
        information=block_diag(margins.information, np.zeros((len(pairs),) * 2)),
        edf=np.append(margins.edf, np.ones(len(pairs))),
        loglik=np.nan,
        penalized_loglik=np.nan,
        faults=faults,
    )


def _score_products(alone: LogLikelihood, pairs: Sequence[LogLikelihood], point: Floats) -> Floats:
    """Sum over rows the outer product of the estimating functions."""
    total = np.zeros((len(point), len(point)))
    for rows in row_slices(len(alone.weights), len(point)):
        part = alone.take(rows)
        gradient = part.likelihood(part.design(point), part.response, 1).gradient
        scores = np.zeros((len(part.weights), len(point)))
        for columns, slope in zip(part.design.predictors[: len(part.response)], gradient, strict=False):
            matrix, positions = columns.dense()
            scores[:, positions] += matrix * slope[:, None]
        for place, pair in enumerate((pair.take(rows) for pair in pairs), len(point) - len(pairs)):
            scores[:, place] = pair.likelihood(pair.design(point), pair.response, 1).gradient[2]
        total += scores.T * part.weights @ scores
    return total


def _valid(predictors: Floats, responses: int) -> Floats:
    """Shrink the correlations by a common factor, if that is needed to make their matrix positive definite."""
    correlations = Pairwise(responses).pairwise(predictors)[0]
    matrix = np.eye(responses)
    matrix[np.triu_indices(responses, 1)] = correlations
    least = np.linalg.eigvalsh(matrix, UPLO="U")[0]
    if least >= _LEAST_EIGENVALUE:
        return predictors
    correlations *= (1 - _LEAST_EIGENVALUE) / (1 - least)
    return np.asarray(correlations / np.sqrt(1 - correlations**2))
