"""The families' kernels against SciPy's distributions."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

from bayesjoint.families.catalogue import read_family
from bayesjoint.families.links import BINARY_LINKS, LOG
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.margin import Margin
from tests.joint_truth import distribution
from tests.support import assert_row_derivatives

TRIALS = 40
FAMILIES = [read_family("binomial", link, "n") for link in BINARY_LINKS] + [read_family("poisson")]
COUNTS = np.array([0, 7, 40.0])
RESPONSE = np.vstack([COUNTS, np.full(len(COUNTS), TRIALS)])


def expected(family, predictor):
    mean = family.link.inverse(np.array(predictor))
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


TWO_OR_MORE = {
    "gaussian": [-1.0, 0.4, 3.0],
    "lognormal": [0.2, 1.0, 9.0],
    "gamma": [0.01, 1.0, 9.0],
    "beta": [0.01, 0.4, 0.97],
    "negative_binomial": [0, 1, 30],
    "poisson": [0, 0, 4],
}
SHAPES = [(name, False) for name in list(TWO_OR_MORE)[:-1]] + [("negative_binomial", True), ("poisson", True)]


def assert_derivatives(margin, predictors, response):
    assert_row_derivatives(margin, predictors, response)
    arguments = predictors, response, np.array([1.0, 2, 0.5]), np.outer(np.ones(3), [-0.4, 0.7])
    differenced = Likelihood(margin.kernel, margin.settings).shifted(*arguments)
    for ours, theirs in zip(margin.shifted(*arguments), differenced, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "inflated"), SHAPES)
def test_further_predictors_have_the_derivatives_that_laplaces_gradient_needs(name, inflated):
    family, y = read_family(name), np.array(TWO_OR_MORE[name], dtype=float)
    margin = Margin.of(family, inflated)
    for seed in range(5):
        predictors = 1.2 * np.random.default_rng(seed).normal(size=(1 + bool(family.dispersion) + inflated, 3))
        own = distribution(name, predictors[0], np.exp(predictors[1]))
        values = own.logpmf(y) if family.discrete else own.logpdf(y)
        if inflated:
            values = np.log(special.expit(-predictors[-1]) * np.exp(values) + special.expit(predictors[-1]) * (y == 0))
        np.testing.assert_allclose(margin(predictors, np.array([y, 1 + 0 * y])).value, values, rtol=1e-10)
        assert_derivatives(margin, predictors, np.array([y, 1 + 0 * y]))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_so_has_an_ordinal_responses_width(link):
    predictors = np.array([[0.3, -1.0, 2.0], [0.0, 0.7, 1.5]])
    assert_derivatives(Margin.of(read_family("ordinal", link)), predictors, np.array([[0.0, 1, 2], [3, 3, 3]]))
