"""Files of the first release keep their numbers, and say where its rules were wrong."""

import json
import warnings

import numpy as np
import pytest

import bayesjoint as bj
from bayesjoint.terms import learning
from tests.saving.released_rules import CASES, FOLDER, mothers, numbers


def opened(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bj.BayesjointWarning)
        result = bj.load(path)
    return result, [str(warning.message) for warning in caught if "earlier release" in str(warning.message)]


@pytest.mark.parametrize("name", CASES)
def test_a_file_keeps_its_numbers_and_its_warning_also_when_saved_again(name, tmp_path):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    if name == "ordered_comparison":  # Its estimates were right and its predictions were not.
        expected = {key: value for key, value in expected.items() if not key.startswith("prediction")}
    first, warned = opened(FOLDER / f"{name}.nc")
    first.save(tmp_path / "again.nc")
    second, warned_again = opened(tmp_path / "again.nc")
    for result in (first, second):
        found = numbers(result, name)
        assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5, abs=1e-8, nan_ok=True)
    words = CASES[name][2]
    assert [words in message for message in warned] == [True] * bool(words), warned
    assert warned_again == warned
    assert all(message in second.summary().problems for message in warned)


@pytest.mark.parametrize("name", ["transform_twice", "name_taken", "ordered_comparison", "long_codes"])
def test_predictions_that_were_wrong_are_those_of_the_fit(name):
    fit, data = opened(FOLDER / f"{name}.nc")[0], mothers()
    chances = fit.predict()["low_weight"]
    assert np.log(np.where(data["low_weight"], chances, 1 - chances)).sum() == pytest.approx(fit.loglik)
    older = data[data["age"] > 35].astype({"grade": str})
    np.testing.assert_allclose(fit.predict(older)["low_weight"], chances[older.index])


@pytest.mark.parametrize(
    "name", ["comparisons", "bare_square", "ordered_by", "weighted_transforms", "subtracted_offset"]
)
@pytest.mark.filterwarnings("ignore::bayesjoint.DataWarning")
def test_refits_keep_the_saved_meaning(name):
    fit = opened(FOLDER / f"{name}.nc")[0]
    assert fit.model.rebuilt().fit(fit.smoothing_parameters).loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_a_machine_that_picks_other_eigenvectors_gets_the_same_predictions(monkeypatch):
    expected = opened(FOLDER / "ordered_by.nc")[0].predict(kind="link", interval=True)
    natural_form = learning.natural_form

    def mixed(*arguments):
        functions, penalties = natural_form(*arguments)
        functions[:, -2:] = functions[:, -2:] @ np.array([[0.6, -0.8], [0.8, 0.6]])
        return -functions, penalties

    monkeypatch.setattr(learning, "natural_form", mixed)
    np.testing.assert_allclose(opened(FOLDER / "ordered_by.nc")[0].predict(kind="link", interval=True), expected)
