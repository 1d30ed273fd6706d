"""Every stored result from R, through the public interface."""

import json

import numpy as np
import pytest

import bayesjoint as bj
from tests.support import REFERENCE, load

#: An effect's standard error comes from draws here and from the delta method in R.
EFFECT_SE_RATIO = 0.25


def assert_estimates(found, expected, in_se, se_ratio):
    se = np.asarray(expected["se"])
    assert np.max(np.abs(np.asarray(found["estimate"]) - expected["estimate"]) / se) <= in_se
    if se_ratio is not None:
        assert np.max(np.abs(np.asarray(found["se"]) / se - 1)) <= se_ratio


@pytest.mark.filterwarnings("ignore::bayesjoint.DataWarning")
@pytest.mark.parametrize("path", sorted((REFERENCE / "cases").glob("*.json")), ids=lambda path: path.stem)
def test_matches_r(path):
    case = json.loads(path.read_text())
    data, arguments = load(case["data"].removesuffix(".csv")), case["arguments"]
    if "neighbors" in case:
        arguments["neighbors"] = {
            k: json.loads((REFERENCE / "data" / v).read_text()) for k, v in case["neighbors"].items()
        }
    fit = getattr(bj, case["model"])(data=data, **arguments).fit(**case.get("fit", {}))
    expected, allowed = case["expected"], case["tolerance"]
    in_se, se_ratio = allowed["estimate_in_se"], allowed.get("se_ratio")

    assert fit.converged
    for name in {"loglik", "edf"} & set(expected) & set(allowed):
        assert getattr(fit, name) == pytest.approx(expected[name], abs=allowed[name])
    if "aic_excess" in allowed:
        assert fit.aic <= expected["aic"] + allowed["aic_excess"]
    table = fit.coefficients()
    for row in expected["coefficients"]:
        assert_estimates(table.loc[row["equation"], row["term"]], row, in_se, se_ratio)
    for equation, link in expected.get("link", {}).items():
        predicted = fit.predict(data.iloc[expected.get("rows", list(range(25)))], kind="link", interval=True)
        assert_estimates(predicted[equation], link, in_se, se_ratio)
    if "dependence" in expected:
        assert list(fit.dependence()["estimate"]) == pytest.approx(expected["dependence"], abs=allowed["dependence"])
    for row in expected.get("ate", []):
        assert_estimates(fit.ate(row["treatment"], row["outcome"]), row, in_se, EFFECT_SE_RATIO)
    if row := expected.get("prevalence"):
        assert_estimates(fit.prevalence(row["outcome"]), row, in_se, allowed.get("effect_se_ratio", EFFECT_SE_RATIO))
    for row in expected.get("group_sd", []):
        found = fit.group_sd().loc[(row["group"], row["term"]), "estimate"]
        assert found == pytest.approx(row["estimate"], abs=allowed["group_sd"])
