import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from tests.support import assert_same_tables


@pytest.fixture
def data(births):
    return births.assign(
        place=np.resize(["north", "south", "east"], len(births)),
        twice=2 * births["age"] + 1,
        one=1,
        endless=births["age"].replace(20, np.inf),
        coded=births["preterm"] + 1,
        **{"mother age": births["age"]},
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("preterm ~ gaind", "Equation 'preterm': unknown column 'gaind'. Did you mean 'gained'"),
        ("preterm ~ s(gaind)", r"s\(gaind\): unknown column 'gaind'. Did you mean 'gained'"),
        ("preterm ~ mother age", "Write `mother age` in backticks"),
        ("pretrem ~ age", "Did you mean 'preterm'"),
        ("age ~ smoker", "Equation 'age': 'age' must be 0/1, true/false or yes/no, but has: 32"),
        ("coded ~ smoker", "1/2 coding needs recoding"),
        ("one ~ smoker", "Equation 'one': the response is 1 in all 1,409 rows"),
        ("preterm ~ age + twice", "'twice' is a linear combination of 'age'"),
        ("preterm ~ one", "'one' is the same in every row"),
        ("preterm ~ age + s(age)", r"s\(age\): it already holds the linear effect of 'age'"),
        ("preterm ~ endless", "'endless' has infinite values: inf in rows"),
        ("preterm ~ s(endless)", "'endless' has infinite values"),
        ("preterm ~ log(gained)", r"log\(gained\) is infinite or undefined in rows"),
        ("preterm ~ s(age, k=50)", "k=50 is above the 30 distinct values"),
        ("preterm ~ s(smoker)", "needs 3 distinct values and has 2"),
        ("preterm ~ s(age, bs='cs')", "bs='cs' is not available"),
        ("preterm ~ s(age, sp=3)", "sp=3 is not available"),
        ("preterm ~ s(place)", "'place' must hold numbers, but has: 'north'"),
        ("preterm ~ s(age):smoker", r"Write s\(x, by=z\)"),
        ("preterm ~ s(place, bs='mrf')", "it needs a map"),
        ("preterm ~ C(place, levels=['north', 'south'])", "levels that the model does not know: 'east'"),
        ("preterm ~ (1 | place)", "need Multilevel"),
        ("preterm ~ s(age", "unmatched bracket"),
        ("preterm", "a formula is a string such as"),
        ("preterm ~ preterm", "cycle: preterm -> preterm"),
        (["preterm ~ multiple", "multiple ~ preterm"], "in a cycle"),
        (["preterm ~ age", "preterm ~ gained"], "response of two formulas"),
    ],
)
def test_a_bad_formula_is_explained(data, formula, message):
    with pytest.raises(bj.InputError, match=message):
        bj.JointBinary(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": "logti"}, "Did you mean 'logit'"),
        ({"links": ["logit"] * 3}, "links has 3 entries"),
        ({"weights": "endless"}, "infinite values"),
        ({"weights": np.ones(1409)}, "expected the name of a column"),
        ({"dependence": "~ preterm"}, "cannot depend on the response"),
        ({"observed_if": {"pretrm": ["low_weight"]}}, "Did you mean 'preterm'"),
        (
            {"observed_if": {"preterm": ["low_weight"]}},
            r"'preterm' is 1 in rows \d+, .* where 'low_weight' is 0",
        ),
        ({"correlation_prior": "laso"}, "Did you mean 'lasso'"),
        ({"neighbors": {"place": {"north": ["south"], "south": []}}}, "but not the reverse"),
    ],
)
def test_a_bad_argument_is_explained(data, options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.JointBinary(["low_weight ~ smoker", "preterm ~ age"], data, **options)


def test_regions_missing_from_the_map_are_named(data):
    with pytest.raises(bj.InputError, match="regions that are not in the map: 'east' in rows 2, 5"):
        bj.JointBinary("preterm ~ s(place, bs='mrf')", data, neighbors={"place": [("north", "south")]})


@pytest.mark.parametrize("term", ["place", "C(place)", "place:age", "s(place, bs='re')", "place + s(age, by=place)"])
def test_an_unseen_level_is_an_error(data, term):
    fit = bj.JointBinary(f"preterm ~ {term}", data).fit()
    with pytest.raises(bj.InputError, match=r"Equation 'preterm'.* does not know: 'west' in row 1"):
        fit.predict({"place": ["north", "west"], "age": [20, 30]})


def test_other_bad_requests_are_explained(births_fit, births):
    for request, message in [
        (lambda: births_fit.predict(births.drop(columns="age")), "unknown column 'age'"),
        (lambda: births_fit.predict(births.assign(smoker="no")), "'smoker' must hold numbers"),
        (lambda: births_fit.predict(kind="jiont"), "Did you mean 'joint'"),
        (lambda: births_fit.coefficients(level=95), "level must lie between 0 and 1"),
        (lambda: births_fit.model.fit("gcv"), "unknown smoothing criterion"),
        (lambda: births_fit.model.fit({"s(gaind)": 1}), r"Did you mean 's\(gained\)'"),
        (lambda: births_fit.model.fit({"s(age)": -1}), "must be a positive number"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            request()


def test_booleans_and_words_are_responses(births):
    expected = bj.JointBinary("preterm ~ age", births).fit().coefficients()
    for spelled in (births["preterm"] == 1, births["preterm"].map({0: "No", 1: " YES"}).astype("category")):
        assert_same_tables(
            bj.JointBinary("preterm ~ age", births.assign(preterm=spelled)).fit().coefficients(), expected
        )


def test_missing_values_drop_a_row_from_all_equations(births):
    holed, formulas = births.astype(float), ["low_weight ~ smoker", "preterm ~ s(age)"]
    holed.loc[:4, "age"], holed.loc[3:9, "low_weight"], holed.loc[20:, "gained"] = np.nan, np.nan, np.nan
    with pytest.warns(
        bj.DataWarning, match=r"Dropped 10 of 1,409 rows for missing values in low_weight \(7\), age \(5\)"
    ):
        fit = bj.JointBinary(formulas, holed).fit()
    assert fit.loglik == pytest.approx(bj.JointBinary(formulas, births[10:]).fit().loglik)
    assert "1,399 rows, 10 dropped for missing values" in str(fit.summary())
    with pytest.warns(bj.DataWarning, match="blank in rows 0, 1"):
        assert fit.predict(holed.head(8), interval=True).isna().sum().tolist() == [0] * 4 + [5] * 4


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("others", [[], ["multiple ~ s(age)"], ["multiple ~ age", "low_weight ~ smoker"]], ids=len)
def test_separation_is_named(births, link, others):
    data = births.assign(marker=(births["preterm"] == 1) & (births["age"] > 35))
    with pytest.warns(bj.ConvergenceWarning, match="'preterm: marker'"):
        fit = bj.JointBinary(["preterm ~ smoker + marker + s(gained)", *others], data, links=link).fit()
    assert not fit.converged
    assert "separat" in fit.problems[0]
    assert "smoker" not in fit.problems[0]
    assert "NOT CONVERGED" in str(fit.summary())


@pytest.mark.parametrize("term", ["age", "s(age)"])
def test_complete_separation_is_named(births, term):
    with pytest.warns(bj.ConvergenceWarning, match="separat.*age|age.*separat"):
        assert not bj.JointBinary(f"old ~ {term}", births.assign(old=births["age"] > 30)).fit().converged


@pytest.mark.parametrize("others", [[], ["multiple ~ age"]], ids=len)
@pytest.mark.parametrize("sign", ["+", "-"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_correlation_running_to_one_is_named(births, others, sign, nested):
    twin = births["preterm"] * (births["low_weight"] if nested else 1)
    data = births.assign(twin=twin if sign == "+" else 1 - twin)
    with pytest.warns(bj.ConvergenceWarning, match=rf"preterm~twin runs to \{sign}1|singular matrix"):
        fit = bj.JointBinary(["preterm ~ gained", "twin ~ gained", *others], data).fit()
    assert not fit.converged
    assert pd.isna(fit.dependence()["se"]).all()


@pytest.mark.parametrize("term", ["I(age * 2)", "I(age)", "np.sqrt(age)", "center(age)", "I(age > 20)", "s(age * 2)"])
def test_a_stray_word_is_named_inside_computed_terms(births, term):
    data = births.assign(age=births["age"].astype(str).mask(births.index == 5, "unknown"))
    with pytest.raises(bj.InputError, match="'unknown'"):
        bj.JointBinary(f"preterm ~ {term}", data)
