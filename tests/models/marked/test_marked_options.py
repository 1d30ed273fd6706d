"""Every option of a marked process against every report, each held to an equivalent input."""

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj

SHIFT = 2000.0
UNIT = 12.0
LEVEL = -50.0
SCALE = 1e3


def visits():
    return bj.datasets.simulate_marked_process(40, rate=12, random_seed=1)


def model(data, **options):
    return bj.MarkedProcess(
        data, **{"subject": "subject", "time": "time", "value": "value", "components": (1, 1), "knots": 1} | options
    )


def reports(fit, data, shift=0.0, unit=1.0, level=0.0, scale=1.0):
    """Give each report in the first table's units."""
    axes = len(fit.model._specification.columns.times)
    points = shift + unit * np.tile([[0.2], [0.6]], axes)
    curves = fit.curves(points)
    predicted = fit.predict(data, points=points)
    expected_counts = fit.plot_residuals().axes[2].lines[0].get_xdata()
    return {
        "log intensity": curves["log_intensity"] + axes * np.log(unit),
        "mean": (curves["mean"] - level) / scale,
        "noise": fit.noise_sd / scale,
        "correlation": fit.cross_correlations(),
        "scores": fit.scores() / [1, scale] / unit ** (axes / 2),
        "intensities": predicted["intensity"] * unit**axes,
        "values": (predicted["value"] - level) / scale,
        "counts": expected_counts,
        "simulated": (fit.simulate(random_seed=0)["value"] - level) / scale,
    }


@pytest.mark.parametrize("option", ["default domain", "domain", "follow_up", "rectangle"])
def test_reports_do_not_depend_on_units_origins_order_index_or_types(option):
    data = visits().assign(end=lambda d: 1 - d["subject"] % 3 / 5)
    data["other"] = np.random.default_rng(0).uniform(size=len(data))
    data = data.query("time <= end") if option == "follow_up" else data
    moved = data.assign(
        **{name: SHIFT + UNIT * data[name] for name in ("time", "end", "other")},
        value=(LEVEL + SCALE * data["value"]).astype("Float64"),
        subject=pd.Categorical(data["subject"], range(50)),
    )
    moved = moved.sample(frac=1, random_state=0).set_index("subject", drop=False)

    def options(domain):
        return {
            "domain": {"domain": domain},
            "follow_up": {"domain": domain, "follow_up": "end"},
            "rectangle": {"domain": [domain, domain], "time": ["time", "other"]},
        }.get(option, {})

    fit = model(moved, **options((SHIFT, SHIFT + UNIT))).fit()
    found = reports(fit, moved, SHIFT, UNIT, LEVEL, SCALE)
    for name, expected in reports(model(data, **options((0, 1))).fit(), None).items():
        np.testing.assert_allclose(found[name], expected, rtol=2e-3, atol=2e-3, err_msg=name)
    assert found["counts"].sum() == pytest.approx(len(data), rel=0.03)
    assert len(fit.plot_trajectories([3]).axes[0].lines[-1].get_xdata()) == (data["subject"] == 3).sum()


def test_durations_and_dates_are_refused():
    days = np.array([0, 1], "timedelta64[D]")
    with pytest.raises(bj.InputError, match=r"domain must be numbers.* not durations"):
        model(visits(), domain=days)
    with pytest.raises(bj.InputError, match=r"points must be numbers.* not durations"):
        model(visits()).fit().curves(days)


def test_scheduled_visits_and_unfollowed_times_are_warned_of():
    data = visits()
    with pytest.warns(bj.DataWarning, match="40 of 40 subjects have observations tied at 0"):
        model(pd.concat([data, data.drop_duplicates("subject").assign(time=0.0)]))
    with pytest.warns(bj.DataWarning, match="No subject was followed from 1 to the domain's end at 2"):
        model(data.assign(end=1), follow_up="end", domain=(0, 2))
