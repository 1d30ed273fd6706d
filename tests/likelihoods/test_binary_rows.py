import numpy as np
import pytest

from bayesjoint.copulas.base import Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.families.binomial import Bernoulli
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.likelihoods.binary import binary_likelihood
from tests.support import assert_row_derivatives

MARGINS = [Bernoulli(link) for link in BINARY_LINKS.values()]


@pytest.mark.parametrize("copula", [Independence(1), Independence(3), Gaussian(2), Gaussian(3)], ids=str)
@pytest.mark.parametrize("shift", range(3))
def test_derivatives_match_numerical_ones(copula, shift):
    rng, margins = np.random.default_rng(shift), copula.responses
    likelihood = binary_likelihood(np.roll(MARGINS, shift)[:margins].tolist(), copula, 1e-13)
    predictors = 1.2 * rng.normal(size=(margins + len(copula.slots), 150))
    assert_row_derivatives(likelihood, predictors, rng.integers(-1, 2, (margins, 150)))


@pytest.mark.parametrize("family", MARGINS, ids=list(BINARY_LINKS))
def test_predictors_out_to_30_keep_a_finite_value_and_an_uphill_gradient(family):
    rng, likelihood = np.random.default_rng(3), binary_likelihood([family] * 3, Gaussian(3))
    predictors = np.vstack([rng.uniform(-30, 30, (3, 400)), rng.normal(size=(3, 400))])
    signs = rng.choice([-1.0, 1.0], (3, 400))
    value, gradient, hessian = likelihood(predictors, signs, order=2)
    assert np.isfinite(value).all()
    assert np.isfinite(hessian).all()
    poor = value < -1
    step = 1e-3 * gradient[:, poor] / np.linalg.norm(gradient[:, poor], axis=0)
    assert (likelihood(predictors[:, poor] + step, signs[:, poor]).value > value[poor]).all()


@pytest.mark.parametrize("family", MARGINS, ids=list(BINARY_LINKS))
def test_margins_of_the_copula_are_the_links(family):
    predictor = np.linspace(-25, 3, 200)
    predictors, signs = np.vstack([predictor, np.ones((2, 200))]), np.array([[1.0], [0]]) * np.ones(200)
    found = binary_likelihood([family, family], Gaussian(2))(predictors, signs).value
    np.testing.assert_allclose(np.exp(found), family.link.inverse(predictor), rtol=1e-11)
