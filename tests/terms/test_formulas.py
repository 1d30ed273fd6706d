"""A formula means what it says: each is held to columns that are computed without it."""

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from tests.support import assert_same_tables


@pytest.fixture(scope="module")
def data(births):
    row = np.arange(len(births))
    return births.assign(
        **{"x (%)": births["age"], "x ($)": births["gained"], "x (%) 2": row % 7, "class": row % 5},
        x____=row % 11,
        old=births["age"] > 30,
        big=births["gained"] > 30,
        g=np.array(list("cab"))[row % 3],
        plain=pd.Categorical(np.array(list("cab"))[row % 3]),
        code=10**17 + row % 4,
        grade=pd.Categorical.from_codes(row % 3, ["low", "mid", "high"], ordered=True),
        count=1 + row % 3 + 2 * (births["age"] > 30),
        year=2000 + row % 21,
    )


def fit(terms, data, **options):
    return bj.JointBinary(f"low_weight ~ {terms}", data, **options).fit()


def standard(values):
    return (values - values.mean()) / values.std()


MEANINGS = {
    "where(center(age) > 0, center(age), 0)": lambda d: [(d.age - d.age.mean()).clip(0)],
    "I(scale(age) * scale(age) + scale(age))": lambda d: [standard(d.age) ** 2 + standard(d.age)],
    "scale(`x (%)`) + scale(`x ($)`) + x____": lambda d: [standard(d.age), standard(d.gained), d.x____],
    "I(`x (%)` * `x (%) 2` + `class`)": lambda d: [d.age * d["x (%) 2"] + d["class"]],
    "I((smoker == 1) + (age > 30) + old)": lambda d: [d.smoker + 2 * d.old],
    "I((age > 30) - (gained > 30))": lambda d: [1 * d.old - d.big],
    "exp(age > 30)": lambda d: [np.exp(1.0 * d.old)],
    "I(old & big) + I(old | smoker) + I(~big)": lambda d: [d.old & d.big, d.old | (d.smoker == 1), ~d.big],
    "I(age > 20 & age < 30 | smoker == 1)": lambda d: [d.age.between(21, 29) | (d.smoker == 1)],
    "I(!old && gained != 30)": lambda d: [~d.old & (d.gained != 30)],
    "I(20 < age <= 30)": lambda d: [d.age.between(21, 30)],
    "I((age > 30) ^ (gained > 30))": lambda d: [d.old ^ d.big],
    "I(2 * age^2 - gained^0.5)": lambda d: [2 * d.age**2 - d.gained**0.5],
    "I(g %in% c('a', 'c')) + I(age %% 2) + I(age %/% 10)": lambda d: [d.g != "b", d.age % 2, d.age // 10],
    "ifelse(old == TRUE, pmax(age, 35), log(age, base=2))": lambda d: [np.where(d.old, d.age.clip(35), np.log2(d.age))],
    "I(10 * age %/% 10) + I(gained / 2 %% 7 %% 4) + I((2 * age) %% 7)": lambda d: [
        d.age // 10 * 10,
        d.gained / 2,
        2 * d.age % 7,
    ],
    "I(age * smoker %in% 0) + I(age %in% c(20:25, 30L))": lambda d: [
        d.age * (d.smoker == 0),
        d.age.isin([*range(20, 26), 30]),
    ],
    "cut(year + 20200000, c(20202000, 20202005, 20202010, 20202020), include.lowest=TRUE)": lambda d: [
        d.year.between(2006, 2010),
        d.year > 2010,
    ],
    "cut(age, c(0, 30, 45), labels=c('young', 'old'), right=FALSE, include.lowest=T)": lambda d: [d.age >= 30],
    "relevel(factor(count %% 2 + 5), ref=2) + relevel(factor(smoker), ref='1')": lambda d: [
        d["count"] % 2 == 0,
        d.smoker == 0,
    ],
    "C(code)": lambda d: [d.code == 10**17 + k for k in (1, 2, 3)],
    "I(code == 100000000000000001) + I(code % 10)": lambda d: [d.code % 10 == 1, d.code % 10],
    "I(grade > 'low') + I('high' <= grade)": lambda d: [d.grade != "low", d.grade == "high"],
    "as.factor(smoker) + relevel(factor(g), ref='c')": lambda d: [d.smoker, d.g == "a", d.g == "b"],
    "factor(g, levels=c('b', 'c', 'a'))": lambda d: [d.g == "c", d.g == "a"],
    "cut(age, c(0, 20, 30, Inf))": lambda d: [d.age.between(21, 30), d.old],
    "poly(age, 2, raw=TRUE)": lambda d: [d.age, d.age**2],
    "as.numeric(old):gained": lambda d: [d.old * d.gained],
}


def by_hand(columns, data):
    named = {f"v{j}": np.asarray(values, dtype=float) for j, values in enumerate(columns)}
    return fit(" + ".join(named), data[["low_weight"]].assign(**named))


@pytest.mark.parametrize("terms", MEANINGS)
def test_a_term_is_the_column_that_it_describes_in_any_batch(data, terms):
    found, expected = fit(terms, data), by_hand(MEANINGS[terms](data), data)
    assert_same_tables(found.coefficients(), expected.coefficients())
    batch = data[data["age"] > 36].astype({"grade": str})
    assert_same_tables(found.predict(batch), expected.predict().loc[batch.index])


@pytest.mark.parametrize("terms", ["age + age**2", "age + age^2", "age + age:age", "age * age"])
def test_a_bare_square_is_fitted_and_pointed_out(data, terms):
    with pytest.warns(bj.DataWarning, match=r"fitted as I\(age \*\* 2\)"):
        assert_same_tables(fit(terms, data).coefficients(), by_hand([data.age, data.age**2], data).coefficients())


def test_the_algebra_of_terms_is_wilkinsons(data):
    def names(terms):
        return fit(terms, data).coefficients().loc["low_weight"].index.tolist()[1:]

    assert names("(age + gained + smoker)^2 - age:smoker") == ["age", "gained", "smoker", "age:gained", "gained:smoker"]
    assert names("(age + smoker) * (age + gained)") == [
        "age",
        "smoker",
        "gained",
        "age:gained",
        "smoker:age",
        "smoker:gained",
    ]
    assert names("g / age") == ["g[T.b]", "g[T.c]", "g[a]:age", "g[b]:age", "g[c]:age"]
    assert names("g**2") == ["g[T.b]", "g[T.c]"]


@pytest.mark.parametrize(
    "offsets",
    ["offset(age / 50) - offset(gained / 50)", "-(offset(gained / 50) - offset(age / 50))"],
)
def test_a_subtracted_offset_is_subtracted(data, offsets):
    expected = fit("smoker + offset((age - gained) / 50)", data).loglik
    assert fit(f"smoker + {offsets}", data).loglik == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age - gained", r"changes nothing.*I\("),
        ("0 + old + age", r"C\(old\)"),
        ("age %in% g", "also adds the term 'g'"),
        ("old:gained", r"C\(old\)"),
        ("I(age > 30):gained", r"C\(I\(age"),
    ],
)
def test_what_is_easily_misread_is_pointed_out(data, terms, message):
    with pytest.warns(bj.DataWarning, match=message):
        fit(terms, data)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(age) + center(gained) + standardize(year)",
        "poly(age, 3)",
        "bs(gained, df=6)",
        "ns(gained, df=4)",
        "cr(age, df=4, constraints='center')",
        "I(scale(age) > 0.5) + offset(scale(gained) / 10)",
    ],
)
def test_transforms_count_a_weighted_row_as_repeated(data, terms):
    repeated = data.loc[data.index.repeat(data["count"])]
    assert_same_tables(fit(terms, data, weights="count").coefficients(), fit(terms, repeated).coefficients())


def test_natural_splines_are_those_of_r(data):
    # glm(low_weight ~ ns(gained, df = 3), binomial("probit")), and its prediction at a gain of 120
    found = fit("ns(gained, df=3)", data)
    np.testing.assert_allclose(
        found.coefficients()["estimate"], [-0.894183, -0.701986, -1.204077, -0.710928], atol=2e-5
    )
    assert found.predict({"gained": [120]}, kind="link").iloc[0, 0] == pytest.approx(-1.803111, abs=1e-4)


@pytest.mark.parametrize("spline", ["cr(age, df=4)", "cc(age, df=4)"])
def test_a_spline_that_spans_the_constant_fits_beside_an_intercept(data, spline):
    assert fit(spline, data).loglik == pytest.approx(fit(f"0 + {spline}", data).loglik)


def test_an_empty_cell_is_left_out_and_not_predicted(data):
    some = data[~((data["g"] == "b") & data["old"])]
    with pytest.warns(bj.DataWarning, match=r"Left out 'g\[T.b\]:old'"):
        found = fit("g * old", some)
    assert_same_tables(found.predict(), some.groupby(["g", "old"])[["low_weight"]].transform("mean"))
    with pytest.raises(bj.InputError, match=r"say nothing of 'g\[T.b\]:old', which row 1 would need"):
        found.predict({"g": ["a", "b"], "old": [True, True]})


def test_an_empty_reference_cell_is_not_predicted_either(data):
    with pytest.warns(bj.DataWarning, match="Left out"):
        found = fit("g * old", data[~((data["g"] == "a") & ~data["old"])])
    with pytest.raises(bj.InputError, match="row 0 would need"):
        found.predict({"g": ["a", "b"], "old": [False, False]})


def test_powers_of_a_calendar_year_lose_no_precision(data):
    terms = "smoker * year + I(year^2) + I(year^3) + I(year^4)"
    found, expected = (fit(terms, table) for table in (data, data.assign(year=data["year"] - 2010)))
    assert_same_tables(found.predict(kind="link", interval=True), expected.predict(kind="link", interval=True), 1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(f"I(age + {k})" for k in range(40)), "expands to over 5,000 terms"),
        (f"({' + '.join(f'I(age + {k})' for k in range(60))})**9", "expands to over 5,000 terms"),
        ("*".join(f"C(age > {k})" for k in range(20, 32)), "4,096 coefficients cannot be told apart"),
        (":".join(f"C(age > {k})" for k in range(20, 36)), "needs 65,536 coefficients"),
        (".", "List the ones"),
        ("age / 12", r"Write I\("),
        ("I(age & smoker)", "'age' is used as true or false"),
        ("I(g == 1)", "'g' must hold numbers"),
        ("I(smoker == '1')", "compares numbers with text"),
        ("I(grade > 'top')", "'top' is not a level of 'grade'"),
        ("I(plain >= 'b')", "have no order"),
        ("as.numeric(factor(age))", "could mean the values"),
        ("is.na(age)", "'is.na' is not a function"),
        ("(age > 30) + smoker", r"inside I\("),
        ("C(g, contr.treatment(3, base=2))", "Leave out R's number of levels"),
        ("cut(age, c(20, 30))", "'age' lies outside the breaks"),
        ("scale(age, center=gained)", "needs a constant"),
        ("sqrt(age, gained)", "takes 1 argument"),
        ("bs(age, dof=4)", "Did you mean 'df'"),
        ("I(9**9**9 * age)", "infinite or undefined"),
        ("I('a' * 10**10 + age)", "arithmetic on text"),
        ("I(age.__class__)", "unknown column"),
        ("eval('age')", "not a function that formulas may use"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_meant_is_refused_with_its_cure(data, terms, message):
    with pytest.raises(bj.InputError, match=message):
        bj.JointBinary(f"low_weight ~ {terms}", data)


def test_a_sum_of_a_thousand_terms_is_read():
    rng = np.random.default_rng(0)
    table = {f"x{k}": rng.normal(size=1100) for k in range(1000)}
    model = bj.JointBinary(f"y ~ {' + '.join(table)}", table | {"y": rng.integers(0, 2, 1100)})
    assert len(model._specification.layout) == 1001


@pytest.mark.parametrize(
    "hinge",
    [
        "ifelse(age > 30.5, age - 30.5, 0)",
        "I((age > 30.5) * (age - 30.5))",
        "I(age > 30.5):I(age - 30.5) + I(age - 30.5)",
    ],
)
def test_a_bend_that_is_written_with_a_comparison_has_a_slope(data, hinge):
    terms = hinge if ":" in hinge else f"age + {hinge}"
    expected = fit("age + pmax(age - 30.5, 0)", data).marginal_effects("low_weight")
    pd.testing.assert_series_equal(fit(terms, data).marginal_effects("low_weight")["estimate"], expected["estimate"])


@pytest.mark.parametrize(
    "step", ["I(age == 30) + pmax(age, 20)", "I((age > 30) * age)", "cut(age, c(0, 30, Inf))", "I(age > 30 & smoker)"]
)
def test_a_jump_has_no_slope(data, step):
    assert fit(step, data).marginal_effects("low_weight", "age").index.tolist() == [("age", "+1")]


@pytest.mark.parametrize(
    "terms", ["I(v >= 2.1) + I(v == 3.3)", "I(v %in% c(2.1, 3.3))", "cut(v, c(-1, 2.2, 3.3, 10))", "C(w)"]
)
def test_single_precision_puts_no_row_on_the_wrong_side(data, terms):
    double = data.assign(v=data["gained"] / 10, w=(1 + data["year"] % 3) / 10)
    single = double.astype({"v": "float32", "w": "float32"})
    expected = fit(terms, double).predict()
    assert_same_tables(fit(terms, double).predict(single), expected)
    assert_same_tables(fit(terms, single).predict(double), expected)
