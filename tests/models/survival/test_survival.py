import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesjoint as bj
from bayesjoint.datasets.simulated import baseline_survival
from bayesjoint.likelihoods.survival import cumulative_hazard, predictor_at
from bayesjoint.specifications.survival.nonparametric import product_limit
from tests.support import (
    REFERENCE,
    assert_density_is_pymcs,
    assert_find_map_lands_on,
    assert_objective_derivatives,
    assert_same_tables,
    load,
)

LIFELINES = json.loads((REFERENCE / "lifelines_delayed_entry.json").read_text())
LINKS = ["ph", "po", "probit"]
BOTH = {"formula": "time ~ z1 + z3 + s(z2, k=6)", "event": "event", "censoring": "~ z1 + z3 + s(z2, k=6)"}


@pytest.fixture(scope="module")
def late():
    data = load("censored")
    data = data.assign(entry=np.resize([0, 0.5, 1.5], len(data)), w=np.resize([1, 2], len(data)))
    return data[data["time"] > data["entry"]]


@pytest.fixture(scope="module", params=LINKS)
def spline_fit(request):
    scale = "linear" if request.param == "po" else "log"
    return bj.Survival("time ~ z1 + z3", load("censored"), event="event", link=request.param, time_scale=scale).fit()


@pytest.mark.parametrize("link", LINKS)
def test_delayed_entry_and_weights_match_lifelines(late, link):
    options = {"event": "event", "link": link, "baseline": "linear", "entry": "entry", "weights": "w"}
    fit = bj.Survival("time ~ z1 + z3", late, **options).fit()
    expected = LIFELINES[link]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    table = fit.coefficients().loc["event"]
    assert list(table.index) == ["Intercept", "z1", "z3", "log(time)"]
    np.testing.assert_allclose(table["estimate"], expected["coefficients"], atol=1e-4)
    np.testing.assert_allclose(fit.predict(late.head(2), "median")["median"], expected["median"], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(late.head(2), "hazard", times=2)[2], expected["hazard"], rtol=1e-4)


@pytest.mark.parametrize(("link", "error"), [("ph", stats.gumbel_l), ("po", stats.logistic), ("probit", stats.norm)])
def test_hazards_are_accurate_far_into_both_tails(link, error):
    predictor = np.linspace(-30, 6 if link == "ph" else 60, 37)
    cumulative = cumulative_hazard(link, predictor)
    hazard = np.exp(error.logpdf(predictor) - error.logsf(predictor))
    np.testing.assert_allclose(cumulative, -error.logsf(predictor), rtol=1e-11)
    np.testing.assert_allclose(cumulative_hazard(link, predictor, derivative=1), hazard, rtol=1e-11)
    np.testing.assert_allclose(predictor_at(link, cumulative), predictor, atol=1e-10)


def test_kaplan_meier_matches_lifelines(late):
    steps = product_limit(*(late[name].to_numpy(float) for name in ("time", "event", "entry", "w")))["survival"]
    assert list(steps.asof([1.0, 2, 5])) == pytest.approx(LIFELINES["kaplan_meier"], abs=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_derivatives_match_numerical_ones(late, link):
    options = {"link": link, "censoring_link": "po", "shared": ["z1", "s(z2)"], "entry": "entry", "weights": "w"}
    model = bj.Survival(data=late.head(300), baseline="spline(6)", **BOTH, **options)
    point = model._specification.start() + 0.2 * np.random.default_rng(0).normal(size=len(model._specification.layout))
    assert_objective_derivatives(model._specification.objective(), point)


def test_separate_equations_are_two_fits_and_administrative_rows_are_censored_in_both(late):
    data = late.assign(ended=(late["time"] > 6) & (late["event"] == 0))
    data["left"] = (data["event"] == 0) & ~data["ended"]
    both = bj.Survival("time ~ z1", data, event="event", censoring="~ z3", censoring_link="po", administrative="ended")
    parts = [bj.Survival("time ~ z1", data, event="event"), bj.Survival("time ~ z3", data, event="left", link="po")]
    held = {"baseline": 3.0}
    assert both.fit(held).loglik == pytest.approx(sum(part.fit(held).loglik for part in parts), abs=1e-6)


def test_shared_terms_have_one_estimate_and_recover_the_truth():
    data = bj.datasets.simulate_survival(6000, random_seed=0)
    model = bj.Survival("time ~ z1 + s(z2)", data, event="event", censoring="z1 + s(z2)", shared=["z1", "s( z2 )"])
    fit = model.fit()
    separate = model.rebuilt(shared=()).fit()
    shared = fit.coefficients().xs("z1", level="term")
    assert shared.loc["event"].equals(shared.loc["censoring"])
    assert abs(shared["estimate"].iloc[0] + 1.5) < 3 * shared["se"].iloc[0]
    assert shared["se"].iloc[0] < 0.9 * separate.coefficients().loc[("event", "z1"), "se"]
    assert fit.smooths().loc[("event", "s(z2)"), "edf"] == fit.smooths().loc[("censoring", "s(z2)"), "edf"]
    times = np.array([0.5, 1, 2, 3])
    found = fit.predict({"z1": [0], "z2": [0.5]}, times=times).iloc[0]
    np.testing.assert_allclose(found, baseline_survival("event", times) ** np.exp(-0.1), atol=0.03)


@pytest.mark.parametrize("scale", ["log", "linear"])
def test_the_unit_of_time_changes_nothing(late, scale):
    first, second = (
        bj.Survival("time ~ z1", late.assign(time=late["time"] * unit), event="event", time_scale=scale).fit()
        for unit in (1, 86_400)
    )
    assert_same_tables(first.coefficients(), second.coefficients(), 1e-4)
    assert first.loglik - second.loglik == pytest.approx(late["event"].sum() * np.log(86_400), abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*far beyond the end of follow-up")
def test_predictions_agree_with_one_another_also_beyond_the_data(spline_fit):
    row = {"z1": [0], "z3": [0.2]}
    times = np.array([1e-3, 0.7, 3, 9, 30])

    def at(kind, times):
        return spline_fit.predict(row, kind, times=times).iloc[0].to_numpy()

    np.testing.assert_allclose(np.exp(-at("cumulative_hazard", times)), at("survival", times))
    slope = (at("cumulative_hazard", times * (1 + 1e-6)) - at("cumulative_hazard", times * (1 - 1e-6))) / (2e-6 * times)
    np.testing.assert_allclose(at("hazard", times), slope, rtol=1e-5)
    assert at("survival", spline_fit.predict(row, "median").iloc[0])[0] == pytest.approx(0.5, abs=1e-5)
    grid = np.linspace(0, 12, 4001)
    areas = integrate.cumulative_simpson(at("survival", grid), x=grid)[[999, 3999]]
    np.testing.assert_allclose(at("restricted_mean", [3, 12]), areas, rtol=1e-5)


def test_predictions_give_back_the_likelihood(spline_fit):
    events = spline_fit.model._specification.follow_up.events
    terms = np.log(spline_fit.predict()["survival"]) + events * np.log(spline_fit.predict(kind="hazard")["hazard"])
    assert terms.sum() == pytest.approx(spline_fit.loglik)


@pytest.mark.filterwarnings("ignore:.*far beyond the end of follow-up")
def test_bands_stay_in_range_and_monotone(spline_fit):
    table = spline_fit.predict({"z1": [1], "z3": [-1.0]}, times=np.linspace(0, 40, 80), interval=True).iloc[0].unstack()
    assert (table[["lower", "estimate", "upper"]].diff().dropna() <= 0).all(axis=None)
    assert table["lower"].min() >= 0
    assert table["upper"].max() <= 1


def test_averaged_curves_set_the_covariate(spline_fit):
    data = load("censored").head(60)
    times = [1.0, 2.0 - 1e-5, 2.0, 2.0 + 1e-5]
    options = {"times": times, "at": {"z1": [0, 1]}, "data": data}
    survival = spline_fit.average(**options)["estimate"]
    np.testing.assert_allclose(survival[1], spline_fit.predict(data.assign(z1=1), times=times).mean())
    slope = np.log(survival[0].iloc[1] / survival[0].iloc[3]) / 2e-5
    assert spline_fit.average("hazard", **options)["estimate"][0, 2.0] == pytest.approx(slope, rel=1e-6)
    means = spline_fit.predict(data, "restricted_mean", times=5)[5].groupby(data["z1"]).mean()
    np.testing.assert_allclose(spline_fit.average("restricted_mean", times=5, data=data, by="z1")["estimate"], means)


@pytest.mark.filterwarnings("ignore:.*far beyond the end of follow-up")
def test_simulated_times_follow_the_curve(spline_fit):
    rows = pd.DataFrame({"z1": 0, "z3": 0.0}, index=range(4000))
    times = np.sort(spline_fit.simulate(rows, random_seed=0)["event"])
    assert stats.kstest(spline_fit.predict(rows.head(1), times=times).iloc[0], "uniform").pvalue > 0.01


def test_plots_show_the_model_over_the_data(late):
    fit = bj.Survival("time ~ z1", late.head(400), event="event", entry="entry", censoring="z3").fit()
    axes = fit.plot_survival("z1").axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["z1 = 0", "z1 = 1", "Kaplan-Meier"]
    x, y = fit.plot_residuals().axes[0].lines[0].get_data()
    assert np.abs(y - x)[x < 1].max() < 0.15


def test_pymc_has_the_same_mode_and_density(late):
    options = {"shared": ["z1", "s(z2)"], "entry": "entry", "weights": "w", "censoring_link": "probit"}
    for baseline in ("linear", "spline(6)"):
        model = bj.Survival(data=late.head(500), baseline=baseline, **BOTH, **options)
        assert_find_map_lands_on(model.fit("reml"))
        assert_density_is_pymcs(model)


@pytest.mark.filterwarnings("ignore:R-hat", "ignore:.*effective", "ignore:.*diverged")
@pytest.mark.slow
def test_nuts_seldom_diverges_where_the_baseline_bends_sharply():
    data = bj.datasets.simulate_survival(500, random_seed=1)
    model = bj.Survival("time ~ z1", data, event="event", censoring="z1", shared=["z1"], baseline="spline(7)")
    assert model.sample(chains=1, tune=400, random_seed=0, progressbar=False).divergences <= 1


@pytest.mark.slow
def test_nuts_agrees_with_the_fit_and_predicts_the_observed_times():
    data = bj.datasets.simulate_survival(500, random_seed=1)
    model = bj.Survival("time ~ z1", data, event="event", censoring="z1", shared=["z1"])
    posterior = model.sample(random_seed=0, progressbar=False)
    fit = model.fit("reml")
    assert (abs(posterior.coefficients() - fit.coefficients())["estimate"] / fit.coefficients()["se"]).max() < 0.4
    idata = posterior.to_idata(predictive=True)
    assert idata["log_likelihood"]["outcomes"].shape == (4, 1000, 500)
    time, event = (idata["posterior_predictive"][f"outcomes_{name}"].to_numpy() for name in ("time", "event"))
    assert [np.median(time), event.mean()] == pytest.approx([data["time"].median(), data["event"].mean()], rel=0.08)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": [1, 0, -2, 4, 5, 6]}, {}, "zero or negative times: 0, -2 in rows 1, 2"),
        ({"time": [1, 2, None, 4, 5, 6]}, {}, "'time' is missing in row 2"),
        ({"start": [0, 2, 0, 0, 0, 0]}, {"entry": "start"}, "'start' is not before 'time': 2 in row 1"),
        ({"event": [1, 2, 1, 2, 2, 1]}, {}, "1/2 coding needs recoding"),
        ({"event": 0}, {}, "there are no events"),
        ({"event": 1}, {"censoring": "~ x"}, "there are no censored rows"),
        ({"flag": [1, 0, 0, 0, 0, 0]}, {"administrative": "flag"}, "flags rows that had the event: 1 in row 0"),
        ({}, {"censoring": "~ 1", "shared": ["x"]}, "'x' is not in equation 'censoring'"),
        ({}, {"shared": ["x"]}, "sharing needs a second equation"),
        ({}, {"link": "cox"}, "unknown link 'cox'"),
        ({}, {"baseline": "spline"}, "needs 4 distinct event times, not 3"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    data = pd.DataFrame({"time": range(1, 7), "event": [1, 0] * 3, "x": [0, 1, 1, 0, 0, 1]}).assign(**change)
    with pytest.raises(bj.InputError, match=message):
        bj.Survival("time ~ x", data, event="event", **{"baseline": "linear"} | options)


def test_doubtful_models_are_named(late):
    with pytest.raises(bj.InputError, match=r"'s\(z2\)' has different columns"):
        bj.Survival("time ~ s(z2)", late, event="event", censoring="s(z2, bs='cr')", shared=["s(z2)"])
    with pytest.warns(bj.DataWarning, match="2,346 of 3,397 censoring times are tied at 12"):
        bj.Survival("chldage ~ 1", load("pneumonia"), event="hospital", censoring="~ 1")
    with pytest.warns(bj.ConvergenceWarning, match="'event: spared'.* has no events"):
        bj.Survival("time ~ spared", late.assign(spared=(late["event"] == 0) & (late["z2"] > 0.9)), event="event").fit()


def test_ranking_finds_the_simulated_link_and_sharing():
    data = bj.datasets.simulate_survival(1500, random_seed=2)
    model = bj.Survival("time ~ z1 + s(z2)", data, event="event", censoring="z1 + s(z2)", shared=["z1", "s(z2)"])
    table = pickle.loads(pickle.dumps(model)).rank(["ph", "probit"], folds=3)
    assert len(table) == 4
    assert table.index[0] == table["cv_loglik"].idxmax() == ("ph", "ph", "z1 + s(z2)")
