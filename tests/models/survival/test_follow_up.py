"""Intervals, rounded times, strata, changing effects, frailties and copulas. The crossed suite has their reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.copulas.names import read_copula
from bayesjoint.likelihoods.dependent_times import DependentDurations
from bayesjoint.likelihoods.survival import AFTER, BEFORE, BETWEEN, EXACT, NOTHING, Durations
from bayesjoint.specifications.survival.nonparametric import turnbull
from tests.support import (
    assert_density_is_pymcs,
    assert_objective_derivatives,
    assert_row_derivatives,
    assert_same_tables,
    differences,
    load,
)
from tests.survival_truth import COPULAS, LINKS

KINDS = [AFTER, EXACT, BETWEEN, BEFORE, NOTHING]
VISITS = {"formula": "lower ~ x + z", "upper": "upper"}
EXACT_TIMES = {"formula": "time ~ x + z", "event": "event"}
DEPENDENT = EXACT_TIMES | {"censoring": "~ x + z", "censoring_link": "probit", "copula": "gaussian"}


@pytest.fixture(scope="module")
def followed():
    table = load("followed").head(400)
    return table.assign(g=np.resize(["a", "b", "c"], len(table)), clinic=np.arange(len(table)) // 8)


@pytest.fixture(scope="module")
def crossing():
    """Weibull times of shapes 0.7 and 1.6, whose curves cross at 1."""
    rng = np.random.default_rng(0)
    arm, x = rng.integers(2, size=2000), rng.uniform(-1, 1, 2000)
    times = (rng.exponential(size=2000) / np.exp(0.5 * x)) ** (1 / np.where(arm, 1.6, 0.7))
    return pd.DataFrame({"time": times.clip(0, 3), "event": times < 3, "arm": arm, "x": x})


def every_pair_of_kinds():
    """Give predictors with an entry and a copula's, and a response, for each pair of kinds that can occur."""
    kinds = np.array([(a, b) for a in KINDS for b in KINDS if (a, b) != (EXACT, EXACT)]).T
    rng = np.random.default_rng(1)
    predictors = rng.uniform(-0.9, 0.6, (7, kinds.shape[1]))
    predictors[[1, 4, 6]] = rng.uniform(0.3, 1, (3, kinds.shape[1]))
    predictors[[2, 5]] -= 2
    return predictors, np.vstack([kinds, np.arange(kinds.shape[1]) % 2]).astype(float)


@pytest.mark.parametrize(
    ("name", "links"),
    [(None, ("ph", "po")), ("gaussian", ("probit", "ph")), ("clayton", ("po", "ph")), ("frank", ("ph", "ph"))],
)
def test_each_kind_of_row_is_a_rectangle_of_the_joint_survival(name, links):
    predictors, response = every_pair_of_kinds()
    likelihood, parameter = Durations.of(links, late=True), None
    if name:
        copula = read_copula(name, ["event", "censoring"])
        likelihood, parameter = (
            DependentDurations.joined(copula, links, late=True),
            copula.pairwise(predictors[6:])[0][0],
        )
    sides, entries, widths = [], [], 1
    for link, (at, second, entry), kind in zip(links, predictors[:6].reshape(2, 3, -1), response, strict=False):
        lower = np.select([kind == EXACT, (kind == BEFORE) | (kind == NOTHING)], [at - 1e-4, -35], at)
        upper = np.select([kind == EXACT, kind == BETWEEN, kind == BEFORE], [at + 1e-4, at + second, at], 35)
        sides.append(LINKS[link][1](np.array([lower, upper])))
        entries.append(LINKS[link][1](entry))
        widths = widths * np.where(kind == EXACT, 2e-4 / second, 1)
    chances = sum((-1) ** (j + k) * COPULAS[name](sides[0][j], sides[1][k], parameter) for j in (0, 1) for k in (0, 1))
    expected = np.log(chances / widths) - response[2] * np.log(COPULAS[name](*entries, parameter))
    predictors = predictors if name else predictors[:6]
    np.testing.assert_allclose(likelihood(predictors, response).value, expected, atol=1e-6)
    assert_row_derivatives(likelihood, predictors, response)


def test_the_derivatives_of_a_whole_model_match_numerical_ones(followed):
    options = {"strata": "g", "time_varying": ["x", "z"], "baseline": "spline(4)", "link": "po"}
    specification = bj.Survival(data=followed, **VISITS, **options)._specification
    point = specification.start() + 0.1 * np.random.default_rng(0).normal(size=len(specification.layout))
    assert_objective_derivatives(specification.objective(), point)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_the_gradient_of_a_frailty_under_delayed_entry_is_exact(followed, method):
    table = followed.assign(entry=followed["lower"] / 2)
    model = bj.Survival("lower ~ x + (1 | clinic)", table, upper="upper", entry="entry", baseline="spline(4)")
    specification = model._specification.with_options({"method": method})
    point, integral = specification.start() + 0.3, specification.integral
    np.testing.assert_allclose(integral(point)[1], differences(lambda x: integral(x)[0], point), atol=1e-5)


def test_turnbulls_estimate_matches_survfit(followed):
    """R's survival 3.5 stops within about 1e-3 of the maximum."""
    rows = followed.head(150)
    lower, upper = rows["lower"].round(1), (rows["upper"].round(1) + 0.1).round(1).fillna(np.inf)
    steps = turnbull(lower.to_numpy(), upper.to_numpy(), np.zeros(150), np.ones(150))["survival"]
    assert list(steps.asof([0.5, 1, 2])) == pytest.approx([0.84063, 0.64857, 0.45424], abs=2e-3)


def test_rounded_times_are_intervals(followed):
    months = np.ceil(4 * followed["time"]) / 4
    table = followed.assign(
        time=months, lower=months - followed["event"] / 4, upper=months.where(followed["event"] == 1)
    )
    rounded, bounded = (bj.Survival(data=table, **each).fit() for each in (EXACT_TIMES | {"resolution": 0.25}, VISITS))
    assert rounded.loglik == pytest.approx(bounded.loglik, abs=1e-6)
    assert_same_tables(rounded.coefficients(), bounded.coefficients())


def test_the_warning_of_ties_names_the_cure():
    with pytest.warns(bj.DataWarning, match="resolution="):
        bj.Survival("time ~ 1", {"time": np.resize([1, 2, 3, 4, 5], 100), "event": [1] * 100}, event="event")


def test_strata_without_common_terms_are_separate_fits(followed):
    options = {"event": "event", "baseline": "linear"}
    together = bj.Survival("time ~ x + x:g", followed, strata="g", **options).fit()
    apart = [bj.Survival("time ~ x", rows, **options).fit() for _, rows in followed.groupby("g")]
    assert together.loglik == pytest.approx(sum(fit.loglik for fit in apart), abs=1e-7)


def test_crossing_curves_are_recovered(crossing):
    fit = bj.Survival("time ~ arm + x", crossing, event="event", time_varying=["arm", "x"]).fit()
    times = np.array([0.3, 1, 2])
    effect = fit.time_varying(times=times).loc["arm"]
    assert (abs(effect["estimate"] - 0.9 * np.log(times)) < 3 * effect["se"]).all()
    scales = np.exp(0.5 * crossing[["x"]].to_numpy())
    truth = (np.exp(-scales * times**1.6) - np.exp(-scales * times**0.7)).mean(axis=0)
    found = fit.ate("arm", times=times)
    assert (abs(found["estimate"] - truth) < 3 * found["se"]).all()
    assert list(fit.constancy_test()["p_value"] < 0.01) == [True, False]


def test_the_test_of_constancy_keeps_its_size_for_a_continuous_covariate(crossing):
    rows = crossing[crossing["arm"] == 1].head(200)
    p_values = []
    for noise in np.random.default_rng(0).normal(size=(30, 200)):
        model = bj.Survival("time ~ z", rows.assign(z=noise), event="event", time_varying=["z"], baseline="spline(6)")
        p_values.append(model.fit().constancy_test()["p_value"].item())
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_an_effect_that_would_make_survival_rise_is_named():
    x = np.linspace(0, 1, 400)
    # Rows of low x have the event at once or never, so the slope of their curve would be negative at 0.
    visits = np.random.default_rng(0).integers(1, 7, 400)
    lower, upper = np.where(x < 0.5, np.where(visits < 3, [[0], [1]], [[6], [np.nan]]), [visits - 1, visits])
    table = {"x": x, "lower": lower, "upper": upper}
    with pytest.warns(bj.ConvergenceWarning, match="survival would rise with time"):
        fit = bj.Survival("lower ~ x", table, upper="upper", time_varying=["x"], baseline="linear").fit()
    with pytest.warns(bj.ConvergenceWarning, match="no test of constancy"):
        assert fit.constancy_test()["p_value"].isna().all()


def test_start_stop_rows_with_a_frailty_are_warned_of(followed):
    stops = followed.groupby("clinic")["time"].cumsum()
    table = followed.assign(stop=stops, start=stops.groupby(followed["clinic"]).shift(fill_value=0))
    with pytest.warns(bj.DataWarning, match="start-stop"):
        bj.Survival("stop ~ x + (1 | clinic)", table, event="event", entry="start")


def test_survival_falls_within_the_fitted_range_and_a_rise_beyond_it_is_told(crossing):
    fit = bj.Survival("time ~ arm", crossing.head(300), event="event", time_varying=["arm"]).fit()
    hazards = fit.predict({"arm": [0, 0.4, 1]}, "hazard", times=np.geomspace(1e-3, 3, 30), interval=True)
    assert (hazards.xs("lower", axis=1, level=-1) > 0).all(axis=None)
    with pytest.warns(bj.DataWarning, match="survival of row 1 would rise"):
        fit.predict({"arm": [1, -3]}, times=[1, 2])


def test_a_populations_curve_averages_over_the_frailty():
    eyes = load("retinopathy")
    fit = bj.Survival("time ~ trt + (1 | id)", eyes, event="status", baseline="linear").fit()
    median = fit.predict({"trt": [1]}, "cumulative_hazard", times=[20, 50], groups="zero").to_numpy()
    frailties = fit.group_sd()["estimate"].item() * special.ndtri((np.arange(4000) + 0.5) / 4000)
    expected = np.exp(-median * np.exp(frailties)[:, None]).mean(axis=0)
    np.testing.assert_allclose(fit.average(times=[20, 50], at={"trt": 1})["estimate"], expected, atol=1e-4)
    conditional = fit.predict({"trt": [1]}, times=[10, 50], survived_to=20).to_numpy()[0]
    np.testing.assert_allclose(conditional, [1, expected[1] / expected[0]], atol=1e-4)


def test_a_flat_profile_is_told_and_independence_is_one_point_of_it(followed):
    with pytest.warns(bj.DataWarning, match="nearly flat in the dependence"):
        fit = bj.Survival(data=followed.head(100), baseline="linear", **DEPENDENT).fit()
    independent = fit.model.rebuilt(copula=None).fit()
    table = fit.sensitivity("x", [0], times=[1])
    assert table["loglik"].item() == pytest.approx(independent.loglik, abs=1e-6)
    assert table["estimate"].item() == pytest.approx(independent.ate("x", times=[1])["estimate"].item(), abs=1e-6)
    with pytest.raises(bj.InputError, match=r"from -0\.95 to 0\.95"):
        fit.sensitivity("x", [1])


def test_a_firm_profile_is_not_warned_of():
    fit = bj.Survival(data=load("followed"), baseline="linear", **DEPENDENT).fit()
    assert not fit.summary().problems


def changed(column, row, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == row, value)})


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        (VISITS, changed("upper", 1, 0.5), "'upper' is below 'lower'.* row 1"),
        (VISITS, changed("lower", 2, -1), "negative bounds.* row 2"),
        (VISITS, changed("lower", 2, np.nan), "is missing.* row 2"),
        (VISITS, changed("upper", 2, np.nan), "is 0 where 'upper' is 0 or blank.* row 2"),
        (VISITS | {"entry": "e"}, lambda x: x.assign(e=1.7 * (x.index == 0)), "after the lower bound.* row 0"),
        (VISITS | {"event": "event"}, None, "upper= takes no event="),
        (VISITS | {"resolution": 1}, None, "upper= takes no resolution="),
        (VISITS | {"censoring": "~ x"}, None, "upper= takes no censoring="),
        ({"formula": "time ~ x"}, None, "give event="),
        (EXACT_TIMES | {"resolution": 0}, None, "resolution"),
        (
            EXACT_TIMES | {"strata": "g"},
            lambda x: x.assign(event=x["event"] * (x["g"] != "b")),
            r"'b' of 'g' \(.*rows 1, 4",
        ),
        (EXACT_TIMES | {"strata": "g"}, changed("g", 0, "lone"), r"'lone' of 'g' \(row 0\).* one time"),
        (EXACT_TIMES | {"formula": "time ~ x + strata(g)"}, None, "Here write strata='g'"),
        (VISITS, lambda x: x.assign(lower=1.0, upper=np.nan), "Every upper bound is blank"),
        (EXACT_TIMES | {"strata": "x"}, None, "has a baseline of its own"),
        (EXACT_TIMES | {"strata": ["g", "x"]}, None, "one column's name"),
        (EXACT_TIMES | {"time_varying": ["g"]}, None, "not in equation 'event'"),
        (EXACT_TIMES | {"formula": "time ~ s(z)", "time_varying": ["s(z)"]}, None, "only linear and factor terms"),
        (DEPENDENT | {"time_varying": ["x"], "shared": ["x"]}, None, "no one coefficient to share"),
        (EXACT_TIMES | {"copula": "gaussian"}, None, "Pass censoring="),
        (DEPENDENT | {"censoring": "~ (1 | clinic)"}, None, "event's formula only"),
        (EXACT_TIMES | {"formula": "time ~ (1 | id)"}, lambda x: x.assign(id=x.index), "one row a level"),
    ],
)
def test_bad_input_is_named(followed, arguments, change, message):
    with pytest.raises(bj.InputError, match=message):
        bj.Survival(data=change(followed) if change else followed, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        VISITS | {"strata": "g", "time_varying": ["x"], "baseline": "spline(4)"},
        DEPENDENT | {"formula": "time ~ x + (1 | g)", "baseline": "linear"},
    ],
)
def test_pymc_has_the_density_that_is_sampled(followed, arguments):
    assert_density_is_pymcs(bj.Survival(data=followed.head(120), **arguments))
