"""The correlations of five responses, against calculations on the whole matrix."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesjoint.bayes import distributions
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.priors import Prior
from tests.support import differences

PAIRS = list(combinations(range(5), 2))
UPPER = tuple(np.transpose(PAIRS))
WEIGHTS = np.linspace(1, 2, 10)
LOG_PRIORS = {
    Prior("lkj", (3.0,)): lambda r: 2 * np.linalg.slogdet(matrix_of(r))[1],
    Prior("normal", (0.0, 0.5)): lambda r: stats.norm.logpdf(np.arctanh(r), scale=0.5 / WEIGHTS).sum(),
    Prior("laplace", (0.0, 0.5)): lambda r: stats.laplace.logpdf(np.arctanh(r), scale=0.5 / WEIGHTS).sum(),
}


def matrix_of(correlations):
    half = np.eye(5) / 2
    half[UPPER] = correlations
    return half + half.T


def block(prior):
    return Correlations(np.arange(10), list(map(str, PAIRS)), prior, WEIGHTS)


def test_entries_give_the_correlations_and_the_partial_ones():
    entries = np.random.default_rng(0).normal(size=10)
    rows = np.eye(5)
    rows.T[UPPER] = entries
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    matrix = rows @ rows.T
    precisions = [np.linalg.inv(matrix[np.ix_(*[[*range(j), j, k]] * 2)]) for j, k in PAIRS]
    partial = np.arctanh([-p[-1, -2] / np.sqrt(p[-1, -1] * p[-2, -2]) for p in precisions])
    np.testing.assert_allclose(cholesky.correlations(entries), matrix[UPPER])
    np.testing.assert_allclose(cholesky.entries(matrix[UPPER]), entries)
    np.testing.assert_allclose(cholesky.to_partial(entries), partial)
    np.testing.assert_allclose(cholesky.from_partial(partial), entries)
    np.testing.assert_allclose(cholesky.log_determinant(entries), np.linalg.slogdet(matrix)[1])
    assert not np.isfinite(cholesky.entries(np.full(10, -0.3))).all()


@pytest.mark.parametrize("prior", LOG_PRIORS, ids=str)
def test_the_fit_and_the_pymc_variable_have_the_stated_prior(prior):
    with pm.Model(coords={"pair": block(prior).labels}) as model:
        distributions.correlations("correlation", block(prior), "pair")
    logp = model.compile_logp(mode="FAST_COMPILE")

    def variable(partial):
        values = cholesky.correlations(cholesky.from_partial(partial))
        return values if prior.family == "lkj" else np.arctanh(values)

    gaps = []
    for partial in np.random.default_rng(1).normal(size=(3, 10)) / 2:
        entries = cholesky.from_partial(partial)
        expected = LOG_PRIORS[prior](cholesky.correlations(entries))
        in_fit = block(prior).log_priors(entries[None], np.empty((1, 0)))["correlation"][0]
        in_pymc = logp({model.value_vars[0].name: partial}) - np.linalg.slogdet(differences(variable, partial))[1]
        gaps.append([in_fit - expected, in_pymc - expected])
    np.testing.assert_allclose(gaps, [gaps[0]] * 3, atol=1e-7)


def test_lkj_draws_are_those_of_a_wishart_matrix_and_are_told_from_data():
    prior = Prior("lkj", (2.0,))
    rng = np.random.default_rng(0)
    draws = np.array([distributions.draw_correlations(prior, WEIGHTS, rng) for _ in range(2000)])
    for margin in draws.T:
        assert stats.kstest((margin + 1) / 2, stats.beta(3.5, 3.5).cdf).pvalue > 0.001
    wisharts = stats.wishart(2 * 2 + 4, np.eye(5)).rvs(2000, rng)
    determinants = np.linalg.det(wisharts) / np.diagonal(wisharts, 0, 1, 2).prod(axis=1)
    assert stats.ks_2samp([np.linalg.det(matrix_of(draw)) for draw in draws], determinants).pvalue > 0.001
    entries = cholesky.entries(draws.T).T
    assert list(block(prior).dominant_defaults(entries, None)) == ["correlation"]
    assert not list(block(prior).dominant_defaults(entries / 10, None))
