"""Every model takes any kind of table, leaves it as it was, and copes with any column names."""

import functools
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayesjoint as bj
from bayesjoint.data.columns import select

# Each takes a table, and the names of its columns as a formula and as an argument would give them.
MODELS = {
    "binary": lambda data, f, a: bj.JointBinary(
        [f"{f['y']} ~ {f['g']} + s({f['x']}, k=5)", f"{f['d']} ~ {f['z']}"], data, weights=a["w"]
    ),
    "survival": lambda data, f, a: bj.Survival(f"{f['t']} ~ C({f['g']}) + s({f['x']}, k=5)", data, event=a["d"]),
    "multilevel": lambda data, f, a: bj.Multilevel(
        f"{f['y']} ~ {f['g']} + s({f['x']}, k=5) + (1 | {f['id']})", data, family="bernoulli"
    ),
    "marked": lambda data, f, a: bj.MarkedProcess(
        data, subject=a["id"], time=a["u"], value=a["z"], domain=(0, 1), components=(1, 1), knots=2
    ),
}
ODD = {
    "y": "low weight",
    "d": "décès",
    "t": "time (days)",
    "u": "visit.time",
    "x": "âge de la mère",
    "z": "blood.pressure",
    "g": "région-2",
    "id": "mother's id",
    "w": "weight %",
}
PLAIN = {name: name for name in ODD}


def table(rows=400):
    random = np.random.default_rng(0)
    x, group = random.normal(size=rows), random.choice(30, rows, p=random.dirichlet(np.full(30, 3)))
    effect = random.normal(size=30)[group]
    columns = {
        "y": (np.sin(2 * x) + effect + random.normal(size=rows) > 0).astype(int),
        "d": random.random(rows) < 0.7,
        "t": random.exponential(np.exp(np.sin(2 * x))),
        "u": random.random(rows),
        "x": x,
        "z": effect + random.normal(size=rows),
        "g": random.choice(["a", "b", "c"], rows),
        "id": group,
        "w": random.integers(1, 3, rows),
    }
    return pd.DataFrame(columns)


@functools.cache
def expected(model):
    return MODELS[model](table(), PLAIN, PLAIN).fit()


KINDS = {
    "polars": lambda frame: pytest.importorskip("polars").from_pandas(frame),
    "arrow": pa.Table.from_pandas,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: pa.Table.from_pandas(frame.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "objects": lambda frame: frame.astype(object),
    "categorical": lambda frame: frame.astype({"g": "category", "id": "category", "y": "category", "d": "category"}),
    "unused categories": lambda frame: frame.astype(
        {"g": pd.CategoricalDtype(["_", "a", "b", "c"]), "id": pd.CategoricalDtype(range(-1, 40))}
    ),
    "duplicate index": lambda frame: frame.set_axis(frame.index % 7),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "two-level index": lambda frame: frame.set_index(["id", "g"], drop=False),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_any_kind_of_table_gives_the_same_fit_and_is_left_unchanged(model, kind):
    data = KINDS[kind](table())
    fit = MODELS[model](data, PLAIN, PLAIN).fit()
    assert fit.loglik == pytest.approx(expected(model).loglik, abs=1e-4)
    if model != "marked":
        pd.testing.assert_frame_equal(fit.coefficients(), expected(model).coefficients(), atol=1e-4)
        order = data.index if kind == "shuffled" else slice(None)
        np.testing.assert_allclose(fit.predict(data), expected(model).predict(table()).loc[order], atol=1e-4)
    assert data.equals(KINDS[kind](table()))


@pytest.mark.parametrize("kind", KINDS)
def test_missing_values_of_any_kind_drop_the_same_rows(kind):
    data = table().astype({"d": "boolean"})
    for row, name in enumerate(["y", "d", "x", "g", "w"]):
        data[name] = data[name].mask(data.index == row)
    with pytest.warns(bj.DataWarning, match="Dropped 5 of 400 rows"):
        fit = MODELS["binary"](KINDS[kind](data), PLAIN, PLAIN).fit()
    assert fit.loglik == pytest.approx(MODELS["binary"](table()[5:], PLAIN, PLAIN).fit().loglik, abs=1e-4)


def test_changing_the_table_afterwards_does_not_change_the_model():
    data = table()
    model = MODELS["binary"](data, PLAIN, PLAIN)
    data.loc[:, ["x", "y", "w"]] = 0
    pd.testing.assert_frame_equal(model.fit().predict(), expected("binary").predict())


@pytest.mark.parametrize("model", MODELS)
def test_names_may_have_spaces_dots_and_accents(model):
    data = table().rename(columns=ODD)
    quoted = {key: name if name.replace(".", "").isalpha() else f"`{name}`" for key, name in ODD.items()}
    fit = MODELS[model](data, quoted, ODD).fit()
    assert fit.loglik == pytest.approx(expected(model).loglik, abs=1e-6)
    if model != "marked":
        assert ODD["x"] in str(fit.summary())
        np.testing.assert_allclose(fit.predict(data), expected(model).predict(table()), atol=1e-6)


@pytest.mark.parametrize("labels", [["0", "1", "2", "3+"], ["<1", "1", "2", "3-5"], ["0", "1", "2", "3 or more"]])
def test_counts_with_a_band_are_a_factor(labels):
    data = table().assign(g=np.resize(labels, 400))
    assert len(bj.JointBinary("y ~ g", data).fit().coefficients()) == 4


@pytest.mark.parametrize("small", [0, 10**6])
@pytest.mark.parametrize("wrap", [dict, lambda arrays: pd.DataFrame(arrays, copy=False)], ids=["dict", "frame"])
def test_a_saved_result_does_not_follow_writes_to_the_callers_arrays(tmp_path, monkeypatch, wrap, small):
    monkeypatch.setattr("bayesjoint.data.columns._SMALL", small)
    arrays = {name: values.to_numpy(copy=True) for name, values in table().items()}
    fit = MODELS["binary"](wrap(arrays), PLAIN, PLAIN).fit()
    for name in "xyzw":
        arrays[name][:] = 1
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "fit.nc").predict(), expected("binary").predict())


@pytest.mark.parametrize("small", [0, 10**6])
def test_a_report_reads_other_columns_as_they_were(monkeypatch, small):
    monkeypatch.setattr("bayesjoint.data.columns._SMALL", small)
    data = table()
    fit = bj.JointBinary("y ~ x", data).fit()
    before = fit.prevalence("y", weights="u")
    data.loc[:200, "u"] = 9.0
    pd.testing.assert_series_equal(fit.prevalence("y", weights="u"), before)


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="without copy-on-write, every column must be copied")
def test_the_unused_columns_of_a_large_table_are_not_copied(monkeypatch):
    monkeypatch.setattr("bayesjoint.data.columns._SMALL", 0)
    data = table()
    assert np.shares_memory(bj.JointBinary("y ~ x", data)._specification.source.table["u"], data["u"])


# Each makes a table from its other columns and a list of codes, of which the first is missing.
LONG_CODES = {
    "Int64": (2**60, lambda data, codes: data.assign(id=pd.array(codes, "Int64"))),
    "UInt64": (2**63, lambda data, codes: data.assign(id=pd.array(codes, "UInt64"))),
    "Arrow column": (2**60, lambda data, codes: data.assign(id=pd.array(codes, "int64[pyarrow]"))),
    "objects": (10**24, lambda data, codes: data.assign(id=pd.Series(codes, dtype=object))),
    "decimals": (10**18, lambda data, codes: data.assign(id=[code and Decimal(code) for code in codes])),
    "dict": (2**60, lambda data, codes: data.to_dict("list") | {"id": codes}),
    "Arrow table": (2**60, lambda data, codes: pa.table(data.to_dict("list") | {"id": codes})),
    "Polars": (
        2**60,
        lambda data, codes: pytest.importorskip("polars").DataFrame(data.to_dict("list") | {"id": codes}),
    ),
}


@pytest.mark.parametrize("kind", LONG_CODES)
@pytest.mark.parametrize("term", ["C(id)", "s(id, bs='re')", "(1 | id)"])
def test_long_codes_stay_apart(term, kind):
    model = functools.partial(bj.Multilevel, family="bernoulli") if "|" in term else bj.JointBinary

    def fitted(data):
        with pytest.warns(bj.DataWarning, match="Dropped 1 of"):
            return model(f"y ~ {term}", data).fit()

    data = table().assign(id=lambda data: (data["id"] % 5).mask(data.index == 0))
    first, make = LONG_CODES[kind]
    long = make(data, [None, *(first + int(code) for code in data["id"][1:])])
    np.testing.assert_allclose(fitted(long).predict(), fitted(data).predict(), atol=1e-6)


def test_unsigned_codes_do_not_wrap_round():
    codes = np.array([2**64 - 1, 2**63, 1], dtype=np.uint64)
    assert select(pd.DataFrame({"id": codes}), ["id"])["id"].tolist() == codes.tolist()


@pytest.mark.parametrize("model", ["binary", "survival", "multilevel"])
def test_a_grouping_column_may_also_name_the_index(model):
    data = table().set_index(["g", "id"], drop=False)
    fit = MODELS[model](data, PLAIN, PLAIN).fit()
    np.testing.assert_allclose(fit.simulate(data, random_seed=0), expected(model).simulate(random_seed=0), rtol=1e-4)
