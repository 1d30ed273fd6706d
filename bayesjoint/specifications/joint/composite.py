"""Fitting the Gaussian copula by two-stage pairwise composite likelihood (Zhao and Joe 2005)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Independence, Scale
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate, Fault, Sandwich
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.families.base import Family
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.terms.design import Columns, Design

_LEAST_EIGENVALUE = 1e-4
SHRUNK = (
    "The pairs' correlations did not form a positive definite matrix, and were shrunk until they do, so their"
    " standard errors do not hold. Drop a response that is rare or nearly repeats another."
)


def refuse(*_: object) -> NoReturn:
    """Stand where the full likelihood would."""
    raise InputError(
        "this needs the full likelihood, and a model of four or more equations has only those of its pairs. It has"
        " no NUTS, AIC, joint predictions or simulation. For those, use Joint with families='bernoulli'."
    )


def pairwise(predictors: Floats) -> tuple[Floats, Floats]:
    """Give each pair's correlation and Kendall's tau, from the predictor of its bivariate model."""
    correlations, taus = Gaussian(2).pairwise(predictors[None])
    return correlations[0], taus[0]


def boundary(predictors: Floats) -> list[str | None]:
    """Say which pairs have run to the end of their range."""
    advice = "a correlation of ±1. Look for a pattern of outcomes that never occurs"
    return [advice if abs(values).max() > 10 else None for values in predictors]


def _pairs(loglik: LogLikelihood, families: Sequence[Family]) -> Iterator[LogLikelihood]:
    """Give each pair's bivariate likelihood."""
    columns = loglik.design.predictors
    for (j, k), own in zip(Gaussian(len(families)).pairs, columns[len(families) :], strict=True):
        likelihood = binary_likelihood([families[j], families[k]], Gaussian(2))
        yield LogLikelihood(likelihood, Design([columns[j], columns[k], own]), loglik.response[[j, k]], loglik.weights)


def two_stage_scores(families: Sequence[Family], point: Floats, loglik: LogLikelihood) -> UnitScores:
    """Give the estimating equations: each margin's own score, and each pair's for its correlation."""
    values, slopes, _ = binary_likelihood(families, Independence(len(families)))(
        loglik.design(point), loglik.response, 1
    )
    slopes[len(families) :] = [pair.scores(point).slopes[2] for pair in _pairs(loglik, families)]
    return UnitScores.of_rows(values, loglik.weights, loglik.design, slopes, len(point))


def two_stage(
    margins: Estimate, loglik: LogLikelihood, families: Sequence[Family], penalty: Floats, for_design: bool
) -> Estimate:
    """Estimate each correlation at the margins' separate estimates, and give all a sandwich covariance.

    ``penalty`` is the diagonal of the margins' smoothing penalty. ``for_design`` keeps what another filling needs.
    """
    size = len(penalty)
    count = len(families)
    pairs = Gaussian(count).pairs
    point = np.append(margins.coefficients, np.zeros(len(pairs)))
    faults = np.append(margins.faults, np.zeros(len(pairs), np.intp))
    # The estimating equations are block triangular: the margins' do not involve the correlations.
    bread = block_diag(margins.full_covariance, np.eye(len(pairs)))
    information = block_diag(margins.full_information, np.zeros((len(pairs),) * 2))
    for at, pair in enumerate(_pairs(loglik, families), size):
        found = _at_margins(pair, point)
        point[at] = found.coefficients[0]
        faults[at] = found.faults[0]
        information[at, at] = found.full_information[0, 0] * for_design
        bread[at, at] = found.full_covariance[0, 0]
        bread[at, :size] = bread[at, at] * pair(point).hessian[at, :size] @ margins.full_covariance
    filling = np.diag(np.append(penalty, np.zeros(len(pairs))))
    for rows in row_slices(len(loglik.weights), len(point)):  # `products` would hold a matrix for each row.
        scores = two_stage_scores(families, point, loglik.take(rows))
        by_row = scores.sums(scores.units, np.sqrt(scores.weights))
        filling += by_row.T @ by_row
    covariance = bread @ filling @ bread.T
    valid = _valid(point[size:], count)
    faults[size:][(valid != point[size:]) & (faults[size:] == Fault.NONE)] = Fault.AT_LIMIT
    return replace(
        margins,
        coefficients=np.append(point[:size], valid),
        covariance=covariance,
        information=information,
        sandwich=Sandwich(covariance, covariance, bread, np.inf, False) if for_design else None,
        edf=np.append(margins.edf, np.ones(len(pairs))),
        loglik=np.nan,
        penalized_loglik=np.nan,
        faults=faults,
    )


def _at_margins(pair: LogLikelihood, point: Floats) -> Estimate:
    """Fit a pair's one coefficient of dependence, with its margins held at ``point``."""
    *margins, own = pair.design.predictors
    held = [Columns((), margin(point)) for margin in margins]
    design = Design([*held, own.placed(np.zeros(len(point), np.intp))])
    limit = np.full(1, Scale().bound)
    problem = Problem(replace(pair, design=design), np.zeros((0, 1)), -limit, limit)
    return fit_penalized(problem, np.zeros(1), Smoothing("aic", np.empty(0)))


def _valid(predictors: Floats, responses: int) -> Floats:
    """Shrink the correlations by a common factor, if that is needed to make their matrix positive definite."""
    correlations = pairwise(predictors)[0]
    matrix = np.eye(responses)
    matrix[np.triu_indices(responses, 1)] = correlations
    least = np.linalg.eigvalsh(matrix, UPLO="U")[0]
    if least >= _LEAST_EIGENVALUE:
        return predictors
    correlations *= (1 - _LEAST_EIGENVALUE) / (1 - least)
    return np.asarray(correlations / np.sqrt(1 - correlations**2))
