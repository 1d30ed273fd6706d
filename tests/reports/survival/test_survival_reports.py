"""Survival reports under the options that change what they should say."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import bayesjoint as bj
from tests.few_draws import few_draws  # noqa: F401
from tests.support import load

pytestmark = [pytest.mark.filterwarnings("ignore:These draws come from"), pytest.mark.usefixtures("few_draws")]
BEYOND = pytest.mark.filterwarnings("ignore:.*far beyond the end of follow-up")


def straight(data, formula="t ~ 1", **options):
    return bj.Survival(formula, data, event="e", baseline="linear", **options).fit()


def study(design, n=1500):
    """Exponential events, in a study whose ends of follow-up are known for every row."""
    rng = np.random.default_rng(1)
    start = np.zeros(n) if design == "staggered" else rng.uniform(0, 6, n)
    lengths = {"staggered": rng.uniform(0.5, 6, n), "fixed length": 2.0, "fixed age": 7 - start}
    end = start + lengths.get(design, rng.uniform(0.5, 3, n))
    event, loss = start + rng.exponential([[4], [12]], (2, n))
    t = np.min([event, end, loss], axis=0)
    return pd.DataFrame({"start": start, "t": t, "e": t == event, "closed": t == end, "end": end})


@pytest.mark.parametrize("design", ["staggered", "fixed length", "fixed age", "staggered and late"])
@pytest.mark.parametrize(
    "options", [{}, {"administrative": "closed"}, {"administrative": "closed", "censoring": "1"}], ids=str
)
def test_predictive_draws_are_censored_as_the_study_was(design, options):
    data = study(design)
    fit = straight(data, entry="start", **options)
    rng = np.random.default_rng(0)
    times, events = np.transpose(
        [fit.model._specification.draw_outcomes(fit._fitted.estimate.coefficients, rng) for _ in range(60)], (2, 0, 1)
    )
    assert events.mean() == pytest.approx(data["e"].mean(), abs=0.012)
    assert times.mean() == pytest.approx(data["t"].mean(), abs=0.03)
    assert (times > data["start"].to_numpy()).all()
    if design.startswith("fixed"):
        assert (times <= data["end"].to_numpy() + 1e-9).all()


def test_predictive_draws_follow_late_recruits_for_less_long():
    rng = np.random.default_rng(0)
    year = rng.uniform(2010, 2020, 1500)
    event = rng.exponential(6, 1500)
    data = pd.DataFrame({"year": year, "t": np.minimum(event, 2020 - year), "e": event < 2020 - year})
    fit = straight(data, "t ~ year")
    drawn = np.mean(
        [fit.model._specification.draw_outcomes(fit._fitted.estimate.coefficients, rng)[:, 1] for _ in range(100)],
        axis=0,
    )
    exact = 1 - fit.predict(data.assign(t=2020 - year))["survival"]
    assert (drawn - exact).groupby(year // 2).mean().abs().max() < 0.015


@pytest.mark.parametrize("selection", ["entry", "late entry", "censoring"])
def test_the_true_model_lies_on_its_kaplan_meier_curve(selection):
    rng = np.random.default_rng(0)
    n = 3000
    x = rng.integers(0, 2, n)
    event = 10 * (rng.exponential(size=n) / np.exp(2 * x)) ** (1 / 1.5)
    start = {"entry": rng.uniform(0, 10, n) * (rng.random(n) > 0.2), "late entry": rng.choice([2, 6], n)}
    loss = rng.exponential(np.where(x, 2, 100)) if selection == "censoring" else np.inf
    data = pd.DataFrame({"x": x, "start": start.get(selection, 0), "t": np.minimum(event, loss), "e": event < loss})
    (axes,) = straight(data.query("t > start"), "t ~ x", entry="start").plot_survival().axes
    times, curve = axes.lines[0].get_data()
    heights, edges, _ = axes.patches[0].get_data()
    assert np.abs(curve[:-1] - heights[np.searchsorted(edges, times[:-1], "right") - 1]).max() < 0.03
    assert axes.get_legend().get_title().get_text() == "among the rows at risk"


def test_without_selection_the_plotted_curve_is_the_average():
    data = study("staggered", 400).assign(x=np.arange(400) % 2)
    fit = straight(data, "t ~ x")
    times, curve = fit.plot_survival().axes[0].lines[0].get_data()
    np.testing.assert_allclose(curve, fit.average(times=times)["estimate"])


def test_reports_that_rest_on_unseen_ages_say_so():
    rng = np.random.default_rng(0)
    start = np.r_[rng.uniform(20, 22, 200), rng.uniform(40, 42, 200)]
    wait = rng.exponential(20, 400)
    fit = straight({"start": start, "t": start + np.minimum(wait, 8), "e": wait < 8}, entry="start")
    for report in (
        lambda: fit.predict(kind="median"),
        lambda: fit.predict(times=25),
        lambda: fit.predict(kind="restricted_mean"),
        lambda: fit.average("cumulative_hazard", times=25),
        fit.simulate,
    ):
        with pytest.warns(bj.DataWarning, match="entry times nobody was at risk from 0 to 20"):
            report()
    with pytest.warns(bj.DataWarning, match=r"nobody was at risk from (29\.9|30).* to 40"):
        fit.predict(kind="hazard", times=35)
    np.testing.assert_allclose(fit.predict(kind="hazard", times=[25, 45]), 0.05, rtol=0.25)


def test_reports_far_beyond_the_follow_up_say_so():
    fit = bj.Survival("chldage ~ 1", load("pneumonia"), event="hospital").fit()
    for kind, times in {"median": None, "survival": 60, "hazard": 60, "restricted_mean": [6, 60]}.items():
        with pytest.warns(bj.DataWarning, match="far beyond the end of follow-up at 12"):
            fit.predict(kind=kind, times=times)
    with pytest.warns(bj.DataWarning, match="far beyond"):
        fit.average(times=60)
    assert fit.average(times=13)["estimate"].item() > 0.97


def test_all_are_alive_at_time_zero_and_mass_before_it_is_reported():
    data = {"t": 10 * np.log1p(np.random.default_rng(0).exponential(size=500)), "e": np.ones(500)}
    with pytest.warns(bj.DataWarning, match="time_scale='linear' .* before time 0.* time_scale='log'"):
        fit = straight(data, time_scale="linear")
    for kind, expected in {"survival": 1, "cumulative_hazard": 0, "restricted_mean": 0}.items():
        with pytest.warns(bj.DataWarning, match="time_scale"):
            found = fit.predict(kind=kind, times=[0, 1])[0].iloc[0], fit.average(kind, times=0)["estimate"].item()
        assert found == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    "times",
    [
        pd.Timedelta(days=90),
        [1, datetime.timedelta(days=90)],
        np.array([90], "timedelta64[ns]"),
        pd.to_timedelta(pd.Series([90]), "D"),
        [np.datetime64("2020-01-01")],
        pd.date_range("2020", periods=2, tz="UTC"),
    ],
)
def test_durations_and_dates_are_refused(times):
    fit = straight(study("staggered", 100))
    for report in (fit.predict, fit.average):
        with pytest.raises(bj.InputError, match="not durations or dates"):
            report(times=times)


@pytest.mark.parametrize("column", ["t", "start"])
@pytest.mark.parametrize("convert", [pd.to_timedelta, pd.to_datetime])
def test_columns_of_durations_and_dates_are_refused(column, convert):
    data = study("fixed age", 100)
    with pytest.raises(bj.InputError, match=f"'{column}'.* numbers"):
        straight(data.assign(**{column: convert(data[column], unit="D")}), entry="start")


@BEYOND
@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("shape", [0.3, 1.2, 25])
def test_restricted_means_are_accurate_at_any_horizon(link, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    fit = straight({"t": 100 * rng.exponential(np.exp(-x)) ** (1 / shape), "x": x, "e": 1}, "t ~ x", link=link)
    level, effect, slope = fit.coefficients()["estimate"]
    log_survival = {"ph": lambda v: -np.exp(min(v, 700)), "po": lambda v: -np.logaddexp(0, v)}.get(
        link, lambda v: special.log_ndtr(-v)
    )

    def area(x, horizon):
        def integrand(u):
            return np.exp(u + log_survival(level + effect * x + slope * u))

        cuts = (np.array([-30, -3, 0, 3, 30]) - level - effect * x) / slope
        end = np.log(horizon)
        return integrate.quad(integrand, -80, end, points=cuts[(cuts > -80) & (cuts < end)], epsabs=0, limit=200)[0]

    horizons = [1e30, 1e-6, 100, 1e9]
    rows = [-3.0, 0.0, 6.0]
    expected = [[area(x, horizon) for horizon in horizons] for x in rows]
    np.testing.assert_allclose(fit.predict({"x": rows}, "restricted_mean", times=horizons), expected, rtol=1e-5)


@BEYOND
def test_far_out_the_average_hazard_is_that_of_the_safest_rows():
    data = study("staggered", 200).assign(x=np.arange(200) % 2)
    fit = straight(data, "t ~ x")
    for kind in ("hazard", "cumulative_hazard"):
        safest = fit.predict(kind=kind, times=1e7).min().item()
        assert fit.average(kind, times=1e7)["estimate"].item() == pytest.approx(safest, rel=1e-5)


@pytest.mark.parametrize(("scale", "n"), [(3, 300), (300, 30_000)], ids=["common", "rare"])
def test_heavy_ties_are_reported_in_rows_and_in_cells(scale, n):
    t = np.ceil(np.random.default_rng(0).exponential(scale, n))
    rows = pd.DataFrame({"t": np.minimum(t, 6), "e": t <= 6})
    for data, options in [(rows, {}), (rows.value_counts().reset_index(), {"weights": "count"})]:
        with pytest.warns(bj.DataWarning, match="event times are tied"):
            bj.Survival("t ~ 1", data, event="e", **options)
