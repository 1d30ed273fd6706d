from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesjoint as bj
from bayesjoint.models.cross_validation import split_among_folds


def test_cross_validation_equals_refitting_by_hand(births):
    formulas = {"age": "preterm ~ age", "gained": "preterm ~ gained + multiple"}
    with ThreadPoolExecutor(2) as executor:
        table = bj.compare(
            {k: bj.JointBinary(f, births).fit() for k, f in formulas.items()}, folds=3, executor=executor
        )
    assert list(table.index) == ["gained", "age"]
    assert table["delta_aic"].iloc[0] == 0
    fold, expected = np.random.default_rng(0).permutation(len(births)) % 3, 0
    for k in range(3):
        chance = bj.JointBinary(formulas["age"], births[fold != k]).fit().predict(births[fold == k])["preterm"]
        expected += np.log(np.where(births["preterm"][fold == k], chance, 1 - chance)).sum()
    assert table.loc["age", "cv_loglik"] == pytest.approx(expected, abs=1e-4)


def test_fits_of_other_rows_or_outcomes_are_refused(births):
    fit = bj.JointBinary("preterm ~ age", births[1:]).fit()
    for other, message in [
        (bj.JointBinary("preterm ~ age", births), "different rows"),
        (bj.JointBinary("preterm ~ age", births[:-1]), "different rows"),
        (bj.JointBinary("preterm ~ age", births[1:], weights="age"), "different rows"),
        (bj.JointBinary("multiple ~ age", births[1:]), "different outcomes"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            bj.compare([fit, other.fit()])


@pytest.fixture(scope="module")
def weighted():
    rng, g = np.random.default_rng(0), np.arange(12).repeat(15)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=180), "z": rng.normal(size=180), "w": rng.integers(1, 4, 180)})
    y = rng.binomial(1, expit(data["x"] + 0.7 * rng.normal(size=12)[g]))
    return data.assign(y=y, t=rng.exponential(np.exp(data["x"])))


MODELS = {
    "binary": lambda term, data, **more: bj.JointBinary(f"y ~ {term}", data, **more),
    "survival": lambda term, data, **more: bj.Survival(f"t ~ {term}", data, event="y", baseline="linear", **more),
    "multilevel": lambda term, data, **more: bj.Multilevel(f"y ~ {term} + (1 | g)", data, family="bernoulli", **more),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_weighted_rows_compare_as_repeated_ones(weighted, build):
    repeated = weighted.loc[weighted.index.repeat(weighted["w"])]
    cells = bj.compare({term: build(term, weighted, weights="w").fit() for term in "xz"}, folds=3)
    rows = bj.compare({term: build(term, repeated).fit() for term in "xz"}, folds=3)
    pd.testing.assert_frame_equal(cells, rows, atol=1e-4)


@pytest.mark.parametrize("scale", [1, 1e8])
def test_folds_share_out_every_frequency(scale):
    frequencies = scale * np.array([0.3, 1, 2.5, 40, 1000.25])
    shares = split_among_folds(frequencies, 4, np.random.default_rng(0))
    np.testing.assert_allclose(shares.sum(axis=0), frequencies)
    np.testing.assert_allclose(shares[:, -1], frequencies[-1] / 4, rtol=0.05)


def test_a_table_of_counts_pays_for_its_parameters(births):
    cells = births[["preterm", "smoker"]].value_counts().rename("n").reset_index()
    table = bj.compare([bj.JointBinary("preterm ~ smoker", cells, weights="n").fit()]).iloc[0]
    assert table["edf"] / 2 < table["loglik"] - table["cv_loglik"] < 2 * table["edf"]


def test_rows_in_another_order_are_matched_by_their_index(weighted):
    def table(data, other):
        return bj.compare([MODELS["binary"](*case, weights="w").fit() for case in (("x", data), ("z", other))], folds=3)

    data = weighted.sort_values(["y", "w"])
    shuffled = data.sample(frac=1, random_state=0)
    for other in (shuffled, shuffled.sort_values(["y", "w"]), data.set_axis(shuffled.index), data.set_index("g")):
        pd.testing.assert_frame_equal(table(data, other), table(data, data), atol=1e-6)
    with pytest.raises(bj.InputError, match="in another order"):
        table(data, shuffled.reset_index(drop=True))


def test_rows_that_only_seem_to_match_are_not_paired_in_silence(weighted):
    tables = (weighted.sample(frac=1, random_state=seed).sort_values("y", ignore_index=True) for seed in (0, 1))
    fits = [MODELS["binary"](terms, data).fit() for terms, data in zip(("x", "x + z"), tables, strict=True)]
    with pytest.warns(bj.DataWarning, match="values of 'x' in different rows"):
        bj.compare(fits, folds=None)


@pytest.mark.parametrize(("groups", "method"), [("(1 | g)", "quadrature"), ("(1 | g) + (1 | w)", "laplace")])
def test_fits_are_ranked_on_one_approximation(weighted, groups, method):
    first, second = (bj.Multilevel(f"y ~ {terms}", weighted, family="bernoulli") for terms in ("x + (1 | g)", groups))
    with pytest.warns(bj.ConvergenceWarning, match=f"refitted with method='{method}'"):
        mixed = bj.compare([first.fit(method="quadrature"), second.fit()], folds=None)
    pd.testing.assert_frame_equal(mixed, bj.compare([first.fit(method=method), second.fit(method=method)], folds=None))


def test_a_reports_weights_multiply_the_frequencies(weighted):
    data = weighted.assign(survey=1 + weighted["z"] ** 2)
    repeated = data.loc[data.index.repeat(data["w"])]
    cells, rows = MODELS["binary"]("x", data, weights="w").fit(), MODELS["binary"]("x", repeated).fit()
    for weights, same in (("survey", "survey"), (None, None), ("w", None)):
        for table in (None, data, repeated.drop(columns="w") if weights != "w" else data):
            found = cells.prevalence("y", data=table, weights=weights)["estimate"]
            assert found == pytest.approx(rows.prevalence("y", weights=same)["estimate"], abs=1e-7)
