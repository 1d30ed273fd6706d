"""Interactions, cyclic splines, random slopes and factor smooths, in every report that shows a smooth."""

import json
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from tests.support import assert_same_tables

HERE = Path(__file__).parent
MGCV = json.loads((HERE / "mgcv_terms.json").read_text())
TERMS = [
    "s(x) + ti(x, z, bs=c('tp', 'cr'), k=4)",
    "te(z, month, bs=c('cr', 'cc'), k=4, period=12)",
    "s(w, g, bs='re')",
    "s(g, h, bs='re')",
    "s(x, h, bs='fs', k=5)",
]


@pytest.fixture(scope="module")
def data():
    rows = pd.read_csv(HERE / "mgcv_terms.csv")
    return rows.assign(o=pd.Categorical(rows["h"], ["q", "p", "r"], ordered=True), id=rows["g"].map(ord))


def model(terms, data, **options):
    return bj.JointBinary(f"y ~ {terms}", data, links="logit", **options)


def fit(terms, data, smoothing="reml", **options):
    return model(terms, data, **options).fit(smoothing)


@pytest.mark.parametrize("terms", MGCV)
def test_the_fit_matches_mgcv(terms, data):
    found = fit(terms, data)
    expected = MGCV[terms]
    link = found.predict(data.head(12), "link", interval=True).droplevel(0, axis=1)
    # mgcv's REML also differentiates the working weights, so its smoothing parameters differ a little.
    assert np.abs((link["estimate"] - expected["estimate"]) / expected["se"]).max() < 0.15
    np.testing.assert_allclose(link["se"], expected["se"], rtol=0.04)
    np.testing.assert_allclose(found.smooths()["edf"], expected["edf"], rtol=0.05, atol=0.01)
    np.testing.assert_allclose(found.smooths()["p_value"], expected["p_value"], rtol=0.15, atol=4e-3)


@pytest.mark.parametrize("terms", TERMS)
def test_weights_and_partitions_give_the_fit_of_repeated_rows(terms, data):
    rows = data.head(500).assign(count=1 + np.arange(500) % 3)
    repeated = fit(terms, rows.loc[rows.index.repeat(rows["count"])].sample(frac=1, random_state=0))
    for table in (rows, dd.from_pandas(rows, npartitions=2)):
        found = fit(terms, table, weights="count")
        assert_same_tables(found.predict(rows.iloc[[3, 77]]), repeated.predict(rows).iloc[[3, 77]], 1e-3)
        assert found.edf == pytest.approx(repeated.edf, abs=0.02)


@pytest.mark.parametrize("terms", TERMS)
def test_the_effects_add_up_to_the_predictor_and_are_drawn(terms, data):
    found = fit(terms, data)
    effects = sum(found.smooth_effect(*key, data)["estimate"].to_numpy() for key in found.smooths().index)
    total = found.coefficients()["estimate"].iloc[0] + effects * (data["w"] if "w," in terms else 1)
    np.testing.assert_allclose(total, found.predict(kind="link")["y"], atol=1e-9)
    assert found.model.fit(found.smoothing_parameters).aic == pytest.approx(found.aic, abs=1e-3)
    figure = found.plot_smooths()
    assert figure.axes[0].has_data()
    plt.close(figure)


@pytest.mark.parametrize("terms", ["s(w, g, bs='re')", "s(h, g, bs='re')", "s(x, g, bs='fs', k=4)"])
def test_an_unseen_level_is_named(terms, data):
    with pytest.raises(bj.InputError, match="'g' has levels that the model does not know: 'new'"):
        fit(terms, data).predict(data.head(2).assign(g="new"))


@pytest.mark.parametrize("basis", ["'re'", "'fs', k=4"])
def test_groups_may_be_whole_numbers_in_either_place(basis, data):
    expected = fit(f"s(x, g, bs={basis})", data)
    for covariates in ("g, x", "id, x", "x, C(id)"):
        assert fit(f"s({covariates}, bs={basis})", data).loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert expected.model._specification.layout.predictors["y"].grouping_columns == {"g"}


def test_a_cycle_repeats_smoothly_and_folds_longer_data(data):
    found = fit("s(month, bs='cc', period=12)", data)
    curve = found.smooth_effect("y", "s(month)", {"month": [0.999, 1, 1.001, 13, -11]})["estimate"].to_numpy()
    np.testing.assert_allclose([curve[3], curve[4], (curve[0] + curve[2]) / 2], curve[1], atol=1e-6)
    years = data.assign(time=2000 + np.arange(len(data)) % 7 + data["month"] / 12)
    assert fit("s(time, bs='cc', period=1)", years).loglik == pytest.approx(found.loglik, abs=1e-4)


def test_months_without_a_period_are_noticed(data):
    with pytest.warns(bj.DataWarning, match="month = 1 and 12 as the same point.*period=12"):
        model("s(month, bs='cc')", data)


def test_an_interaction_sums_to_zero_along_each_covariate_of_a_grid():
    x, z = (axis.ravel() for axis in np.meshgrid(np.arange(25.0), np.arange(20.0)))
    rows = pd.DataFrame({"x": x, "z": z, "y": np.random.default_rng(0).binomial(1, 0.1 + x * z / 600)})
    surface = fit("ti(x, z, bs=c('tp', 'ps'), k=6)", rows).smooth_effect("y", "ti(x, z)", rows)["estimate"].unstack()
    np.testing.assert_allclose([*surface.mean(axis=0), *surface.mean(axis=1)], 0, atol=1e-8)
    assert surface.iloc[-1, -1] > 0.3


def test_an_ordered_by_keeps_its_first_level_without_the_plain_smooth(data):
    assert len(fit("o + s(z, by=o)", data).smooths()) == 3
    assert list(fit("o + s(z) + s(z, by=o)", data).smooths().loc["y"].index) == [
        "s(z)",
        "s(z, by=o)[p]",
        "s(z, by=o)[r]",
    ]


def test_a_factor_smooth_holds_random_intercepts_and_slopes(data):
    centred = data.assign(x=data["x"] - data["x"].mean())
    straight = fit(
        "s(x, g, bs='fs', k=4)", centred, {"s(x, g)[curve]": 1e12, "s(x, g)[intercept]": 3, "s(x, g)[slope]": 5}
    )
    lines = fit("s(g, bs='re') + s(x, g, bs='re')", centred, {"s(g)": 3, "s(x, g)": 5})
    assert_same_tables(straight.predict(), lines.predict(), 1e-6)
    stated = model("s(x, g, bs='fs', k=4)", centred, priors={"sd(s(x, g)[slope])": "fixed(0.5)"}).fit()
    assert stated.smoothing_parameters["y", "s(x, g)[slope]"] == 4


@pytest.mark.parametrize("term", ["s(g, bs='re')", *TERMS[2:], "ti(x, z, k=3)"])
def test_a_term_can_be_shared_with_the_censoring_time(term, data):
    rows = data.head(300).assign(time=np.random.default_rng(0).exponential(size=300))
    found = bj.Survival(f"time ~ {term}", rows, event="y", censoring=f"~ {term}", shared=[term]).fit()
    first, second = found.smooths().xs(found.model._specification.layout.spell(term), level=1)["edf"]
    assert first == second


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("s(x, bs='ts')", "Use bs='tp'"),
        ("te(x, z, bs=c('cr', 'cs'))", "Use bs='cr'"),
        ("s(x, fx=TRUE)", r"ns\(x"),
        ("s(x, sp=0.1)", "smoothing="),
        ("s(x, by=g, id=1)", "bs='fs'"),
        ("s(x, period=1)", "only bs='cc'"),
        ("s(x, bs='cc', period=0)", "positive"),
        ("s(x, bs='cc', m=1)", "Leave m out"),
        ("s(x, xt='cr')", "bs='fs'"),
        ("s(x, bs='fs')", "one covariate and one factor"),
        ("s(g, h, bs='fs')", "both are factors"),
        ("s(month, id, bs='re')", r"C\(id\)"),
        ("ti(x, z, k=c(3, 4, 5))", "one for each of the 2"),
        ("ti(x, g, bs=c('cr', 're'))", "bs='fs'"),
        ("s(x, k=n)", "written out"),
        ("x + ti(x)", "linear effect"),
    ],
)
def test_the_rest_is_refused_with_a_cure(terms, cure, data):
    with pytest.raises(bj.InputError, match=cure):
        model(terms, data)
