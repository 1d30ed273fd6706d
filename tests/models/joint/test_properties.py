import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from bayesjoint.estimation import objective
from tests.support import (
    assert_objective_derivatives,
    assert_same_tables,
    grid_neighbors,
    grid_polygons,
    load,
)

FORMULAS = ["y1 ~ v1 + s(z1)", "y2 ~ v1 + z1", "y3 ~ v1 + s(z1, bs='cr')"]
LINKS = ["logit", "cloglog", "probit"]


@pytest.fixture(params=[0, 1, 2])
def simulated(request):
    return bj.datasets.simulate_binary("dgp4", 700, random_seed=request.param)


def test_the_eight_patterns_sum_to_one_and_to_the_margins(births_fit):
    joint, marginal = births_fit.predict(kind="joint"), births_fit.predict()
    assert joint.shape[1] == 8
    np.testing.assert_allclose(joint.sum(axis=1), 1, atol=1e-12)
    for name in marginal:
        np.testing.assert_allclose(joint.filter(like=f"{name}=1").sum(axis=1), marginal[name], atol=1e-12)


def test_a_pattern_is_scipys_normal_probability(births_fit, births):
    row, (r12, r13, r23) = births.iloc[[3]], births_fit.dependence()["estimate"]
    signs = np.array([-1, 1, 1])
    covariance = np.array([[1, r12, r13], [r12, 1, r23], [r13, r23, 1]]) * np.outer(signs, signs)
    limits = signs * stats.norm.ppf(births_fit.predict(row).iloc[0])
    expected = stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-8).cdf(limits)
    assert births_fit.predict(row, "joint").iloc[0]["multiple=0, low_weight=1, preterm=1"] == pytest.approx(
        expected, abs=1e-6
    )


def test_conditional_predictions_are_ratios_of_patterns(births_fit, births):
    rows = births.head(20).assign(multiple=1, preterm=0)
    joint = births_fit.predict(rows, "joint")
    yes, no = (joint[f"multiple=1, low_weight={value}, preterm=0"] for value in (1, 0))
    np.testing.assert_allclose(births_fit.predict(rows, "conditional")["low_weight"], yes / (yes + no))
    given = births_fit.predict(rows.drop(columns="multiple"), "conditional", given={"multiple": "yes"})
    assert list(given) == ["low_weight", "preterm"]
    expected = joint.filter(like="multiple=1, low_weight=1").sum(axis=1) / births_fit.predict(rows)["multiple"]
    np.testing.assert_allclose(given["low_weight"], expected)


@pytest.mark.parametrize("kind", ["link", "marginal", "joint", "conditional", "dependence"])
def test_intervals_repeat_hold_the_estimate_and_do_not_depend_on_the_batch(births_fit, births, kind):
    table = births_fit.predict(births.head(6), kind, interval=True)
    pd.testing.assert_frame_equal(table, births_fit.predict(births.head(6), kind, interval=True))
    assert_same_tables(table.iloc[[4]], births_fit.predict(births.iloc[[4]], kind, interval=True), 1e-9)
    lower, estimate, upper = (table.xs(name, axis=1, level=1) for name in ("lower", "estimate", "upper"))
    assert ((lower < estimate) & (estimate < upper)).all(axis=None)
    assert_same_tables(estimate, births_fit.predict(births.head(6), kind), 1e-14)


def test_drawn_intervals_agree_with_exact_ones(births_fit, births):
    link, chance = (
        births_fit.predict(births.head(30), k, interval=True, level=0.9)["low_weight"] for k in ("link", "marginal")
    )
    for end in ("lower", "upper"):
        assert np.abs((stats.norm.ppf(chance[end]) - link[end]) / link["se"]).max() < 0.12


def test_reordering_equations_or_rows_changes_nothing(simulated):
    first = bj.JointBinary(FORMULAS, simulated, links=LINKS).fit()
    second = bj.JointBinary(FORMULAS[::-1], simulated.sample(frac=1, random_state=0), links=LINKS[::-1]).fit()
    assert second.aic == pytest.approx(first.aic, abs=5e-3)
    assert_same_tables(second.coefficients().loc[first.coefficients().index], first.coefficients(), 1e-3)
    assert_same_tables(second.dependence()["estimate"][::-1], first.dependence()["estimate"], 1e-4)


def test_a_weight_of_two_is_a_repeated_row(simulated):
    weights = np.random.default_rng(0).integers(0, 3, len(simulated))
    weighted = bj.JointBinary(FORMULAS, simulated.assign(w=weights), weights="w").fit()
    repeated = bj.JointBinary(FORMULAS, simulated.loc[simulated.index.repeat(weights)]).fit()
    for table in ("coefficients", "dependence"):
        assert_same_tables(getattr(weighted, table)(), getattr(repeated, table)(), 1e-5)
    assert (weighted.aic, weighted.bic) == pytest.approx((repeated.aic, repeated.bic))
    assert f"{(weights == 0).sum()} left out for zero weight" in str(weighted.summary())


def test_chunks_and_threads_change_nothing(simulated, monkeypatch):
    whole = bj.JointBinary(FORMULAS, simulated).fit()
    monkeypatch.setattr(objective, "PART_ROWS", 150)
    assert_same_tables(bj.JointBinary(FORMULAS, simulated).fit().coefficients(), whole.coefficients())


@pytest.mark.filterwarnings("ignore:.*look like survey weights")
def test_the_whole_objective_has_the_right_derivatives():
    data = load("spatial").assign(w=lambda d: 0.5 + d["z2"], y3=lambda d: d["y3"] * d["y1"])
    formulas = [
        "y1 ~ v1 + s(region, bs='mrf', k=4)",
        "y2 ~ y1 + s(z2, k=4, by=z1)",
        "y3 ~ s(clinic, bs='re')",
    ]
    options = {"dependence": "~ z1", "observed_if": {"y3": "y1"}, "neighbors": {"region": grid_neighbors()}}
    model = bj.JointBinary(formulas, data, links=LINKS, weights="w", **options)
    assert_objective_derivatives(
        model._specification.loglik, 0.2 * np.random.default_rng(0).normal(size=len(model._specification.layout))
    )


@pytest.mark.parametrize("design", ["dgp1", "dgp4"])
def test_recovers_the_simulated_truth(design):
    data = bj.datasets.simulate_binary(design, 20_000, random_seed=5, truth=True)
    options = {"links": LINKS, "dependence": "~ v1 + s(z1)"} if design == "dgp4" else {}
    fit, rows = bj.JointBinary([f"y{m} ~ v1 + s(z1)" for m in "123"], data, **options).fit(), data.head(200)
    for kind, truth in (("link", "eta"), ("dependence", "rho")):
        table = fit.predict(rows, kind, interval=True)
        errors = table.xs("estimate", axis=1, level=1).to_numpy() - rows.filter(like=truth).to_numpy()
        assert np.sqrt(np.mean((errors / table.xs("se", axis=1, level=1).to_numpy()) ** 2)) < 1.6
        assert np.abs(errors).mean() < 0.06


def test_fit_loads_neither_pymc_nor_matplotlib():
    script = (
        "import sys, bayesjoint as bj;"
        "print(bj.JointBinary(['preterm ~ s(age)', 'multiple ~ 1'], bj.datasets.load('births')).fit().summary());"
        "assert not {'pymc', 'pytensor', 'matplotlib', 'arviz', 'scipy.optimize'} & set(sys.modules)"
    )
    assert (
        "converged" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    )


def test_plots_have_a_panel_with_the_data_for_each_term(births_fit):
    panels = births_fit.plot_smooths().axes
    assert [axes.get_title() for axes in panels] == [f"{eq}: {term}" for eq, term in births_fit.smooths().index]
    np.testing.assert_allclose(
        panels[0].lines[0].get_ydata(), births_fit.smooth_effect("multiple", "s(gained)")["estimate"]
    )
    assert len(panels[0].collections) == 2  # The band and the rug.
    assert len(births_fit.plot_smooths("s(age)").axes) == 2


def test_surfaces_maps_and_levels_are_drawn():
    formulas = ["y1 ~ te(z1, z2) + s(region, bs='mrf')", "y3 ~ s(clinic, bs='re')"]
    options = {"dependence": "~ v1 + z1 + s(region, bs='mrf')", "neighbors": {"region": grid_polygons()}}
    data = load("spatial")
    fit = bj.JointBinary(formulas, data, **options).fit()
    assert [axes.get_title() for axes in fit.plot_smooths().axes][:3] == [
        "y1: te(z1, z2)",
        "y1: s(region)",
        "y3: s(clinic)",
    ]
    colours = fit.plot_map("region").axes[0].collections[0].get_array()
    np.testing.assert_allclose(np.sort(colours), np.sort(fit.predict()["y1"].groupby(data["region"]).mean()))
    for covariate in ("v1", "z1", "region"):
        assert fit.plot_dependence(covariate).axes[0].get_title() == "y1~y3"
