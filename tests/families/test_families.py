"""The families' kernels against SciPy's distributions."""

import pickle

import numpy as np
import pytest
from scipy import stats

from bayesjoint.families.catalogue import read_family
from bayesjoint.families.links import BINARY_LINKS, LOG
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.margin import Margin

TRIALS = 40
FAMILIES = [read_family("binomial", link, "n") for link in BINARY_LINKS] + [read_family("poisson")]
COUNTS = np.array([0, 7, 40.0])
RESPONSE = np.vstack([COUNTS, np.full(len(COUNTS), TRIALS)])


def expected(family, predictor):
    mean = family.mean(np.array(predictor))
    return (stats.binom(TRIALS, mean) if family.takes_trials else stats.poisson(mean)).logpmf(COUNTS)


def test_the_vectorized_bernoulli_is_the_binomial_of_one_trial():
    predictors = np.r_[np.linspace(-200, 200, 801), 1e-9, 0.37][None].repeat(2, axis=1)
    y = np.arange(predictors.size) % 2.0
    arguments = predictors, np.array([y, 1 + 0 * y]), 1 + 0 * y, np.zeros((len(y), 1))
    ours, general = (Margin.of(read_family(*given)) for given in (["bernoulli"], ["binomial", None, "n"]))
    np.testing.assert_allclose(ours.shifted(*arguments).along[:3], general.shifted(*arguments).along[:3], rtol=1e-14)
    np.testing.assert_allclose(ours.shifted(*arguments).along[3], general.shifted(*arguments).along[3], atol=1e-15)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.link.name)
@pytest.mark.parametrize("predictor", [-3.0, 0.3, 1.5])
def test_log_probabilities_with_three_derivatives(family, predictor):
    margin = Margin.of(family)
    rows = np.ones(len(COUNTS))
    arguments = predictor * rows[None], RESPONSE, rows, np.outer(rows, [-1e-4, 0, 1e-4])
    along = margin.shifted(*arguments).along
    np.testing.assert_allclose(along[0, :, 1], expected(family, predictor), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(along[1:, :, 1], (along[:3, :, 2] - along[:3, :, 0]) / 2e-4, rtol=1e-5, atol=1e-5)
    plain = Likelihood(margin.kernel, margin.settings)
    np.testing.assert_allclose(plain.shifted(*arguments).along, along, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("link", [*BINARY_LINKS.values(), LOG], ids=lambda link: link.name)
def test_a_link_inverts_and_averages(link):
    predictor = np.array([-2.0, 0.4])
    np.testing.assert_allclose(link.function(link.inverse(predictor)), predictor)
    exact = [stats.norm(x, 1.5).expect(link.inverse, lb=-20, ub=20) for x in predictor]
    np.testing.assert_allclose(link.averaged(predictor, np.full(2, 1.5**2)), exact, rtol=1e-6)


def test_a_pickled_likelihood_finds_its_compiled_kernel():
    margin = Margin.of(FAMILIES[2])
    assert pickle.loads(pickle.dumps(margin)).kernel is margin.kernel
