"""Transforms and priors as compiled steps, against SciPy and differences."""

import numpy as np
import pytest
from scipy import stats

from bayesjoint.bayes.density import Density, StepTable, Tables
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.priors import FAMILIES, Prior, correlation_prior, independent_priors
from bayesjoint.parameters.steps import placed
from bayesjoint.parameters.transforms.cholesky_factor import CholeskyFactor
from bayesjoint.parameters.transforms.log_linear import LogLinear
from bayesjoint.parameters.transforms.partial_correlations import PartialCorrelations
from bayesjoint.parameters.transforms.softplus import Softplus
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.packed import Packed
from tests.parameters.test_correlations import LOG_PRIORS, WEIGHTS
from tests.support import differences

AT = np.arange(10)
ROTATION = np.eye(10) + np.random.default_rng(0).normal(size=(10, 10)) / 10
POINTS = np.random.default_rng(1).uniform(0.1, 0.8, size=(3, 10))
PRIORS = {
    Prior("normal", (1.0, 2.0)): stats.norm(1, 2),
    Prior("student_t", (3.0, 1.0, 2.0)): stats.t(3, 1, 2),
    Prior("cauchy", (1.0, 2.0)): stats.cauchy(1, 2),
    Prior("laplace", (0.0, 2.0)): stats.laplace(0, 2),
    Prior("half_normal", (2.0,)): stats.halfnorm(0, 2),
    Prior("half_student_t", (3.0, 2.0)): stats.t(3, 0, 2),
    Prior("half_cauchy", (2.0,)): stats.halfcauchy(0, 2),
    Prior("exponential", (4.0,)): stats.expon(0, 0.25),
    Prior("lognormal", (1.0, 2.0)): stats.lognorm(2, 0, np.e),
    Prior("flat"): stats.uniform(),
}


def density_of(*steps):
    def kernel(predictors, *_):
        return np.sin(predictors[0]), np.cos(predictors), np.zeros((1, 1, 0))

    design = Packed(Design([Columns.side_by_side([Dense(np.eye(10))], np.zeros(10))]))
    coordinates = np.zeros(10), AT, np.eye(10), (10, 10), StepTable.of(steps), len(steps)
    rows = design.offsets, design.blocks, np.zeros((1, 10)), np.empty(0), np.ones(10)
    return Density(Tables(*coordinates, *rows), Likelihood(kernel, np.empty(0)))


def assert_log_density(density, expected):
    gaps = [density(x)[0] - np.sin(density.state(x)).sum() - expected(x) for x in POINTS]
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-7)
    np.testing.assert_allclose(density(POINTS[0])[1], differences(lambda x: density(x)[0], POINTS[0]), 1e-6, 1e-6)


def log_jacobian(function, point):
    return np.linalg.slogdet(differences(function, point))[1]


@pytest.mark.parametrize(
    ("transform", "under_prior"),
    [
        (LogLinear(AT, ROTATION), lambda point, values: values),
        (Softplus(AT, ROTATION, 0.3), lambda point, values: values),
        (PartialCorrelations(AT), lambda point, values: cholesky.correlations(values)),
        (CholeskyFactor(AT, np.array([1, 2, 3, 0.5])), lambda point, values: point),
    ],
)
def test_a_transforms_step_is_its_map_with_its_jacobian(transform, under_prior):
    density = density_of(transform.step())
    values = transform.backward(POINTS.T)
    np.testing.assert_allclose(transform.forward(values), POINTS.T)
    np.testing.assert_allclose([density.state(point) for point in POINTS], values.T)
    assert_log_density(density, lambda point: log_jacobian(lambda x: under_prior(x, transform.backward(x)), point))


def test_each_family_has_scipys_density():
    assert set(FAMILIES) - {prior.family for prior in PRIORS} == {"lkj", "fixed"}
    density = density_of(independent_priors(list(PRIORS), placed(np.eye(10), AT)))
    assert_log_density(density, lambda point: sum(d.logpdf(x) for d, x in zip(PRIORS.values(), point, strict=True)))
    for prior, distribution in PRIORS.items():
        assert np.ptp(prior.log_kernel(POINTS) - distribution.logpdf(POINTS)) < 1e-12


@pytest.mark.parametrize("prior", LOG_PRIORS, ids=str)
def test_five_responses_are_sampled_under_the_stated_prior(prior):
    def correlations(point):
        return cholesky.correlations(cholesky.from_partial(point))

    def variable(point):
        return correlations(point) if prior.family == "lkj" else np.arctanh(correlations(point))

    density = density_of(PartialCorrelations(AT).step(), correlation_prior(prior, AT, WEIGHTS))
    assert_log_density(density, lambda point: LOG_PRIORS[prior](correlations(point)) + log_jacobian(variable, point))
