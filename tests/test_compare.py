from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayesjoint as bj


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
