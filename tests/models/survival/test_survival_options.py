"""Every option of a survival model against every report, each held to an equivalent input or to simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from tests.few_draws import few_draws  # noqa: F401

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(before time 0|far beyond the end)"),
    pytest.mark.usefixtures("few_draws"),
]

OPTIONS = {
    "offset": {"formula": "t ~ x + g + offset(o)"},
    "odds, line": {"link": "po", "baseline": "linear"},
    "probit, linear time": {"link": "probit", "time_scale": "linear"},
    "entry, smooth": {"formula": "t ~ s(x, k=4) + g", "entry": "start"},
    "everything": {
        "formula": "t ~ x + g + offset(o)",
        "censoring": "~ x + offset(o)",
        "censoring_link": "po",
        "shared": ["x"],
        "administrative": "closed",
        "entry": "start",
    },
}
TIMES = np.array([0.5, 2.0])


def last_equation(fit):
    return list(fit.model._specification.links)[-1]


def line(figure):
    return np.array(figure.axes[-1].lines[0].get_ydata())


#: Each takes a fit, some rows and the unit of time, and gives numbers that do not depend on that unit.
REPORTS = {
    "survival": lambda fit, new, unit: fit.predict(new, times=TIMES * unit, equation=last_equation(fit)),
    "own time": lambda fit, new, unit: fit.predict(new, "cumulative_hazard"),
    "hazard": lambda fit, new, unit: fit.predict(new, "hazard", times=TIMES * unit) * unit,
    "median": lambda fit, new, unit: fit.predict(new, "median") / unit,
    "restricted mean": lambda fit, new, unit: fit.predict(new, "restricted_mean") / unit,
    "average": lambda fit, new, unit: fit.average(times=TIMES * unit, at={"x": [0, 1]})["estimate"],
    "average hazard": lambda fit, new, unit: fit.average("hazard", times=TIMES * unit, by="g")["estimate"] * unit,
    "average mean": lambda fit, new, unit: fit.average("restricted_mean", data=new)["estimate"] / unit,
    "simulate": lambda fit, new, unit: fit.simulate(new, random_seed=0) / unit,
    "residuals": lambda fit, new, unit: np.unique(fit.residuals(last_equation(fit))),
    "survival plot": lambda fit, new, unit: line(fit.plot_survival("g", equation=last_equation(fit))),
    "residual plot": lambda fit, new, unit: line(fit.plot_residuals()),
    "rank": lambda fit, new, unit: fit.model.rank(["ph", "po"], smoothing=held(fit), folds=None)["delta_aic"],
}


def table(options, n=150):
    rng = np.random.default_rng(2)
    x, offset = rng.normal(size=(2, n)) / 2
    start = rng.uniform(0, 1, n) * (rng.random(n) < 0.5) * ("entry" in options)
    event, loss = start + rng.exponential(np.exp(-x - offset), (2, n)) * [[2], [5]]
    end = start + rng.uniform(2, 4, n)
    t = np.min([event, loss, end], axis=0)
    covariates = {"x": x, "o": offset, "g": rng.choice(["a", "b"], n), "w": rng.integers(0, 4, n)}
    return pd.DataFrame({"t": t, "e": t == event, "closed": t == end, "start": start, **covariates})


def held(fit):
    return fit.smoothing_parameters if len(fit.smoothing_parameters) else None


def fitted(data, options, **more):
    defaults = {"formula": "t ~ x + g", "event": "e", "baseline": "spline(5)"}
    return bj.Survival(data=data, **defaults | options | more).fit("reml")


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_weighted_rows_report_as_repeated_ones_in_another_order_and_unit(options):
    cells = table(options)
    unit = 86_400
    rescaled = cells.assign(t=cells["t"] * unit, start=cells["start"] * unit)
    rows = rescaled.loc[cells.index.repeat(cells["w"])].sample(frac=1, random_state=0)
    first = fitted(cells, options, weights="w")
    second = fitted(rows, options)
    for name, report in REPORTS.items():
        found = report(first, cells.head().assign(w=1), 1)
        expected = report(second, rescaled.head(), unit)
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3, err_msg=name)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_reports_match_simulation_from_the_fit(options):
    data = table(options)
    fit = fitted(data, options)
    rng = np.random.default_rng(0)
    many = fit.simulate(data.loc[data.index.repeat(200)], random_seed=0)
    for name, times in many.items():
        survival = [(times > time).mean() for time in TIMES]
        np.testing.assert_allclose(fit.average(times=TIMES, equation=name)["estimate"], survival, atol=0.01)
        mean = fit.average("restricted_mean", times=3, equation=name)["estimate"].item()
        assert mean == pytest.approx(times.clip(upper=3).mean(), abs=0.02)
        medians = fit.predict(kind="median", equation=name)["median"]
        assert (times > medians[times.index]).mean() == pytest.approx(0.5, abs=0.01)
    times, events = np.transpose(
        [fit.model._specification.draw_outcomes(fit._fitted.estimate.coefficients, rng) for _ in range(100)], (2, 0, 1)
    )
    assert events.mean() == pytest.approx(data["e"].mean(), abs=0.03)
    assert stats.ks_2samp(times.ravel(), data["t"]).pvalue > 0.1
    assert fit.residuals().sum() == pytest.approx(data["e"].sum(), rel=0.05)
