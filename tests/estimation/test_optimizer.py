from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.smoothing import Schedule, Search, Smoothing, WorkingModel
from bayesjoint.estimation.trust_region import maximize
from bayesjoint.reports.smooth_test import weighted_chi_square_tail
from tests.support import assert_objective_derivatives

FREE = np.full(2, np.inf)


def rosenbrock(x):
    return Derivatives(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))


def test_crosses_a_region_where_the_hessian_is_indefinite():
    assert np.linalg.eigvalsh(rosenbrock(np.array([0.0, 2.0])).hessian).max() > 0
    np.testing.assert_allclose(maximize(rosenbrock, np.array([0.0, 2.0]), -FREE, FREE).point, 1, atol=1e-5)


def test_leaves_a_saddle():
    def objective(x):
        value = x[0] ** 2 - x[0] ** 4 - x[1] ** 2
        return Derivatives(value, np.array([2 * x[0] - 4 * x[0] ** 3, -2 * x[1]]), np.diag([2 - 12 * x[0] ** 2, -2]))

    assert abs(maximize(objective, np.zeros(2), -FREE, FREE).point[0]) == pytest.approx(0.5**0.5, abs=1e-5)


def test_rejects_steps_that_are_not_finite():
    tried = []

    def objective(x):
        tried.append(x.min())
        if x.min() <= 0:
            return Derivatives.constant(np.nan, 2)
        return Derivatives(np.sum(np.log(x) - x), 1 / x - 1, np.diag(-1 / x**2))

    np.testing.assert_allclose(maximize(objective, np.array([30.0, 5.0]), -FREE, FREE).point, 1, atol=1e-5)
    assert min(tried) <= 0


def test_stops_exactly_at_a_bound():
    found = maximize(rosenbrock, np.array([-1.0, 2.0]), -FREE, np.array([0.5, np.inf]))
    assert found.point[0] == 0.5
    assert found.point[1] == pytest.approx(0.25)
    assert list(found.free) == [False, True]


@pytest.fixture
def working_model():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 8))
    penalties = rng.uniform(size=(3, 8)) * (rng.uniform(size=(3, 8)) < 0.5)
    information = design.T @ design
    target = 5 * rng.normal(size=8)
    return WorkingModel(information, target, information + np.eye(8), target + 1, penalties)


@pytest.mark.parametrize("criterion", ["aic", "reml"])
def test_criteria_have_the_right_derivatives_and_profiles(working_model, criterion):
    point = np.array([1.0, 2.0, 3.0])
    grid = np.linspace(-3, 9, 7)
    assert_objective_derivatives(lambda x: working_model.evaluate(criterion, x), point)
    direct = np.array([working_model.evaluate(criterion, np.array([1, value, 3])).value for value in grid])
    profile = working_model.profile(criterion, point, 1, grid)
    np.testing.assert_allclose(profile - profile[0], direct - direct[0], atol=1e-9)


@dataclass(frozen=True)
class Overshooting:
    """One coefficient with unit information, whose REML choice 1 / (z² - 1) is λ⁻² at a fit with λ."""

    smoothing: float
    shift: float = np.inf

    def working_model(self):
        target = np.sqrt([1 + self.smoothing**2])
        return WorkingModel(np.eye(1), target, np.eye(1), target, np.eye(1))

    def refit(self, smoothing):
        return replace(self, smoothing=smoothing[0], shift=np.log(smoothing[0] / self.smoothing) ** 2)


@pytest.mark.parametrize(("undamped_rounds", "settles"), [(3, True), (60, False)])
def test_damping_ends_a_cycle_of_fits_and_smoothing_parameters(undamped_rounds, settles):
    search = Search.within(Smoothing("reml", np.full(1, np.nan)), np.array([[0.1], [2.0], [10.0]]))
    fit, settled = search.alternate(Overshooting(2.0), Schedule(1e-6, 60, undamped_rounds))
    assert settled == settles
    assert (fit.smoothing == pytest.approx(1, abs=0.01)) == settles


@pytest.mark.parametrize("df", [1, 2, 7, 60, 400])
def test_weighted_chi_square_reduces_to_the_plain_one(df):
    for p in (0.999, 0.5, 0.05, 1e-6, 1e-40):
        assert weighted_chi_square_tail(np.full(df, 3.0), 3 * stats.chi2.isf(p, df)) == pytest.approx(p, rel=1e-5)


def test_weighted_chi_square_matches_a_convolution():
    expected = integrate.quad(lambda z: 2 * stats.norm.pdf(z) * stats.chi2.sf((9 - 0.2 * z * z) / 1.3, 2), 0, 10)[0]
    assert weighted_chi_square_tail(np.array([1.3, 1.3, 0.2]), 9) == pytest.approx(expected, rel=1e-6)
