"""However a Dask DataFrame is cut up, its fit is that of the same rows in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from tests.few_draws import few_draws  # noqa: F401
from tests.support import simulated_levels

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

MODELS = {
    "binary": lambda data: bj.JointBinary(["y ~ g + s(x, k=4, by=g)", "d ~ s(g, bs='re')"], data, weights="w"),
    "survival": lambda data: bj.Survival("t ~ g + s(x, k=4)", data, event="d", weights="w"),
}


def parts():
    """Four tables, of which only the second has every level."""
    random, rows = np.random.default_rng(0), 600
    level = np.repeat([2, 0, 1, 2, 1, 0], rows // 6)
    x = random.normal(size=rows)
    columns = {
        "y": (np.sin(2 * x) + level / 2 > random.normal(size=rows)).astype(int),
        "d": (random.random(rows) < 0.4 + level / 5).astype(int),
        "t": random.exponential(np.exp(np.sin(2 * x))),
        "x": x,
        "g": np.array(["a", "b", "c"])[level],
        "w": 1.0,
    }
    table = pd.DataFrame(columns)
    return [table[:100], table[100:400], table[400:500], table[500:]]


def own_categories(part, order):
    return part.assign(g=pd.Categorical(part["g"], [level for level in order if level in set(part["g"])]))


def numbered(part):
    return part.assign(g=part["g"].map({"a": 5, "b": 10, "c": 20}))


def mixed(part):
    return part.assign(g=pd.Series([{"a": 1, "b": "2-4", "c": "5+"}[g] for g in part["g"]], part.index, dtype=object))


# The change to each partition, and the type of the factor in memory.
CASES = {
    "emptied": (lambda k, part: part[:0] if k in (0, 3) else part, None),
    "all missing": (lambda k, part: part.assign(g=part["g"].mask([k == 0] * len(part))), None),
    "all weightless": (lambda k, part: part.assign(w=float(k > 0)), None),
    "unknown categories": (lambda k, part: part.astype({"g": "category"}), "category"),
    "numbers as categories": (lambda k, part: numbered(part).astype({"g": "category"}), "category"),
    "categories in an order": (lambda k, part: own_categories(part, "bca"), pd.CategoricalDtype(list("bca"))),
    "numbers among labels": (lambda k, part: mixed(part), None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("model", MODELS)
def test_partitions_may_differ(model, case):
    change, dtype = CASES[case]
    pieces = [change(k, part) for k, part in enumerate(parts())]
    whole = pd.concat([piece.astype({"g": object}) for piece in pieces]).astype({"g": dtype or object})
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        table = dd.from_delayed(list(map(dask.delayed, pieces)), meta=pieces[1][:0], verify_meta=False)
        found = MODELS[model](table).fit()
    expected = MODELS[model](whole).fit()
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)
    pd.testing.assert_frame_equal(found.coefficients(), expected.coefficients(), atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_a_filter_that_leaves_nothing_is_named(model):
    table = dd.from_pandas(parts()[1], 3)
    with pytest.raises(bj.InputError, match="the table is empty"):
        MODELS[model](table[table["x"] > 99])


DATA = simulated_levels(3000, 40, ["south", "north", "east"]).sort_values("d", ignore_index=True)
DATA["region"] = pd.Categorical(DATA["region"], ["south", "north", "east"])
DATA["share"] = np.where(DATA["region"] == "east", DATA["d"], 1 + DATA["h"] % 3)
DATA.loc[::50, "z"] = np.nan
ANALYSES = {
    "binary": (
        lambda table: bj.JointBinary(["d ~ z + x", "y ~ d + s(x) + region"], table, dependence="~ w"),
        [
            lambda fit, **data: fit.ate("d", "y", treated=True, **data),  # The first partition has no treated rows.
            lambda fit, **data: fit.prevalence("y", by="region", weights="share", **data),
            lambda fit, **data: fit.marginal_effects("y", by="event", **data),
        ],
    ),
    "ordinal": (
        lambda table: bj.Joint(
            ["amount ~ z", "grade ~ d + x"],
            table,
            families=["gaussian", "ordinal"],
            copula="independent",
            dispersion={"amount": "~ w"},
        ),
        [
            lambda fit, **data: fit.ate("d", "grade", by="region", **data),
            lambda fit, **data: fit.average("amount", **data),
        ],
    ),
    "survival": (
        lambda table: bj.Survival("time ~ d + z", table, event="event", strata="region"),
        [
            lambda fit, **data: fit.ate("d", times=[1, 0.5], by="region", **data),
            lambda fit, **data: fit.average("restricted_mean", times=2, at={"d": [1, 0]}, **data),
        ],
    ),
}


@pytest.mark.parametrize(
    "name", ["binary", *(pytest.param(x, marks=pytest.mark.slow) for x in ("ordinal", "survival"))]
)
@pytest.mark.usefixtures("few_draws")
def test_averages_run_over_all_partitions_and_the_fit_is_saved_without_them(name, tmp_path):
    model, averages = ANALYSES[name]
    rows = DATA.dropna()
    with dask.config.set(scheduler="synchronous"):
        fit = model(dd.from_pandas(DATA, 4)).fit()
        for average in averages:
            found, expected = average(fit), average(fit, data=rows)
            (pd.testing.assert_series_equal if found.ndim == 1 else pd.testing.assert_frame_equal)(found, expected)
        fit.save(tmp_path / "fit.nc")
        summary = str(fit.summary())

    bj.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    loaded = bj.load(tmp_path / "again.nc")
    assert str(loaded.summary()) == summary
    assert len(loaded._fitted.specification.rows.frame) < 150
    np.testing.assert_allclose(averages[0](loaded, data=rows), averages[0](fit, data=rows))
    for request in (lambda: averages[0](loaded), loaded.model.fit):
        with pytest.raises(bj.InputError, match="is saved without them"):
            request()


def test_a_design_is_saved_and_its_averages_say_what_they_leave_out(tmp_path):
    with dask.config.set(scheduler="synchronous"):
        survey = {"cluster": "h", "weights": "size"}
        fit = bj.JointBinary("y ~ d + x", dd.from_pandas(DATA.assign(size=1 + DATA["h"] % 3), 3), survey=survey).fit()
        with pytest.warns(bj.DataWarning, match="takes the covariates as fixed"):
            fit.ate("d", "y")
        with pytest.raises(bj.InputError, match="unknown column 'regoin'"):
            fit.ate("d", "y", by="regoin")
        fit.save(tmp_path / "fit.nc")
    assert str(bj.load(tmp_path / "fit.nc").summary()) == str(fit.summary())


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
@pytest.mark.slow
def test_a_check_that_refits_is_saved_with_its_answer(tmp_path):
    table = dd.from_pandas(DATA.head(300), 2)
    with dask.config.set(scheduler="synchronous"):
        fit = bj.Survival("time ~ x", table, event="event", censoring="w", copula="gaussian", baseline="linear").fit()
        fit.save(tmp_path / "fit.nc")
        assert str(bj.load(tmp_path / "fit.nc").summary()) == str(fit.summary())
