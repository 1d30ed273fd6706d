"""Each independent unit's value and score, from every model and integrator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesjoint as bj
from bayesjoint.errors import collected
from bayesjoint.estimation.importance import Scorer
from bayesjoint.estimation.integrators.cross_entropy import CrossEntropyIntegrator
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.integrators.quadrature import Quadrature, QuadratureIntegrator
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns, Design

#: Random weights exercise the arithmetic, and rightly look like a survey's.
pytestmark = pytest.mark.filterwarnings("ignore:.*look like survey weights")
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({name: RNG.integers(size, size=120) for name, size in {"a": 6, "b": 3, "c": 4}.items()})
ROWS = ROWS.assign(x=RNG.normal(size=120), w=RNG.uniform(0.5, 2, 120), t=RNG.exponential(size=120))
ROWS = ROWS.assign(y=RNG.integers(2, size=120), d=RNG.integers(2, size=120))


def multilevel(groups, integrator):
    model = bj.Multilevel(f"y ~ x + {groups}", ROWS, family="bernoulli", link="cloglog", weights="w")
    return replace(model._specification, integrator=integrator)


def marked():
    data = pd.DataFrame({"subject": np.arange(12).repeat(10), "time": np.linspace(0, 7, 120) % 1, "y": ROWS["x"]})
    return bj.MarkedProcess(data, subject="subject", time="time", value="y", components=(1, 1), knots=3)._specification


#: Each specification, and how many units it has.
CASES = {
    "binary": (lambda: bj.JointBinary(["y ~ s(x, k=4)", "d ~ y + C(a)"], ROWS, weights="w")._specification, 120),
    "survival": (lambda: bj.Survival("t ~ x", ROWS, event="d", censoring="~ x", weights="w")._specification, 120),
    "marked": (marked, 12),
    "nested": (lambda: multilevel("(1 + x | a/b)", LaplaceIntegrator()), 6),
    "crossed": (lambda: multilevel("(1 + x | a) + (1 | c)", LaplaceIntegrator()), 1),
    "quadrature": (lambda: multilevel("(1 + x | a)", QuadratureIntegrator(3)), 6),
    "cross-entropy": (lambda: multilevel("(1 | a)", CrossEntropyIntegrator()), 6),
}


def slopes(function, point):
    return np.array([function(point + step) - function(point - step) for step in 1e-5 * np.eye(len(point))]).T / 2e-5


@pytest.mark.parametrize("case", CASES)
def test_scores_sum_to_the_gradient_and_are_the_slopes_of_the_values(case):
    build, count = CASES[case]
    with collected():
        specification = build()
    start = specification.fit([1.0] * 4)[1].coefficients if case == "marked" else specification.start()
    point = start + np.random.default_rng(1).uniform(0.1, 0.3, len(specification.layout))
    found = specification.unit_scores(point)
    if marginal := specification.marginal():
        value, gradient = marginal(point)
    elif case == "marked":
        value, gradient = specification.loglik.score(point)
    else:
        whole = specification.objective()(point)
        value = whole.value
        gradient = whole.gradient
    assert found.weights @ found.values == pytest.approx(value)
    np.testing.assert_allclose(found.sums(np.zeros(count, int))[0], gradient, atol=1e-8)
    scores = found.sums(np.arange(count), np.ones(count))
    np.testing.assert_allclose(scores, slopes(lambda x: specification.unit_scores(x).values, point), 1e-5, 1e-4)
    np.testing.assert_allclose(found.products(found.weights), scores.T * found.weights @ scores, atol=1e-8)


@pytest.mark.parametrize("integrator", [LaplaceIntegrator(), QuadratureIntegrator(5)])
def test_a_unit_is_the_top_level_group_of_its_rows(integrator):
    specification = multilevel("(1 | a)", integrator)
    point = np.array([0.1, 0.2, 0.8])
    found = specification.unit_scores(point)
    for _, rows in ROWS.groupby("a"):
        (unit,) = set(found.units[rows.index])
        alone = specification.reweighted(ROWS["w"].to_numpy() * ROWS.index.isin(rows.index))
        assert found.values[unit] == pytest.approx(alone.marginal()(point)[0])


def weibull_rows(predictors, response, settings, order):
    """A hazard model with predictors at exit and at entry, and the log of the slope in log time."""
    at_exit, at_entry = np.exp(predictors[:2])
    value = response[0] * (predictors[0] + predictors[2]) - at_exit + at_entry
    hessian = np.eye(3)[..., None] * np.array([-at_exit, at_entry, 0 * value])
    return value, np.array([response[0] - at_exit, at_entry, response[0]]), hessian


def test_a_group_effect_can_enter_several_predictors_of_any_likelihood():
    specification = multilevel("(1 | a)", LaplaceIntegrator())
    columns = specification.loglik.design.predictors[0]
    entry = Columns(((Dense(np.ones((120, 1))), np.array([0])),), np.full(120, -3.0))
    design = Design([columns, entry, Columns(((Dense(ROWS[["t"]].to_numpy()), np.array([1])),), np.zeros(120))])
    likelihood = Likelihood(weibull_rows, np.empty(0), entered=(0, 1))
    events = ROWS[["d"]].to_numpy(float).T
    rows = GroupedRows(
        likelihood, design, events, ROWS["w"].to_numpy(), specification.loglik.codes, specification.loglik.matrices
    )
    laplace = Laplace(rows, specification.covariances)
    point = np.array([0.1, 0.2, 0.8])
    grid = np.linspace(-7, 7, 701)
    shifted = design(point)[..., None] + np.array([0.8, 0.8, 0])[:, None, None] * grid
    terms = np.array([weibull_rows(shifted[..., k], events, None, 0)[0] for k in range(701)]).T * ROWS[["w"]].to_numpy()
    by_group = pd.DataFrame(terms).groupby(ROWS["a"]).sum() - grid**2 / 2
    exact = special.logsumexp(by_group, axis=1, b=0.02 / np.sqrt(2 * np.pi)).sum()
    for marginal, tolerance in [(laplace, 0.1), (Quadrature(laplace), 1e-7)]:
        value, gradient = marginal(point)
        assert value == pytest.approx(exact, abs=tolerance)
        np.testing.assert_allclose(gradient, slopes(lambda x, f=marginal: f(x)[0], point), atol=1e-5)
    sampled = Scorer(laplace, np.random.default_rng(0)).marginal(point[None], point + 0.02, 400)
    assert sampled[0] == pytest.approx(exact, abs=0.02)
