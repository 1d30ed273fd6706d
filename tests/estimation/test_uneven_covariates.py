"""Smooths and linear terms of skewed, heavy-tailed and wild covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesjoint as bj
from bayesjoint.specifications.faults import explain_faults

ROWS = 1500


def skewed(shape, seed=1):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=ROWS)
    x = np.tan(np.pi * (pd.Series(u).rank() / (ROWS + 1) - 0.5)) if shape == "cauchy" else np.exp(shape * u)
    return pd.DataFrame({"x": x, "y": rng.binomial(1, expit(1.5 * np.sin(1.5 * u)))})


def ages(wild, outcome):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"age": rng.uniform(18, 80, ROWS)}, index=np.arange(ROWS) + 100)
    data["y"] = rng.binomial(1, expit(np.sin(data["age"] / 10) + (data["age"] - 50) / 20))
    data.loc[107] = wild, outcome
    return data


def model(terms, data):
    return bj.JointBinary(f"y ~ {terms}", data, links="logit")


def problems(fit):
    return " ".join(
        explain_faults(
            fit._fitted.estimate.faults, fit.model._specification.layout.owners, "", fit.model._specification.rows.frame
        )
    )


# The last column is deviance + 2 edf from mgcv 1.8-41: gam(y ~ s(x, bs=), binomial, method="GCV.Cp" or "REML").
@pytest.mark.parametrize(
    ("shape", "basis", "criterion", "mgcv"),
    [
        (3, "cr", "aic", 1702.26),
        (3, "cr", "reml", 1729.08),
        (4, "cr", "aic", 1709.76),
        (4, "cr", "reml", 1728.74),
        ("cauchy", "tp", "aic", 1850.71),
        ("cauchy", "tp", "reml", 1850.12),
        (2, "ps", "aic", 1975.85),
        (2, "ps", "reml", 1969.86),
    ],
)
def test_the_search_does_as_well_as_mgcv(shape, basis, criterion, mgcv):
    aic = model(f"s(x, bs='{basis}')", skewed(shape)).fit(criterion).aic
    assert aic < mgcv + 1
    assert criterion == "aic" or aic > mgcv - 1


def test_no_fixed_smoothing_parameter_beats_the_search_beside_another_smooth():
    data = skewed(4).assign(z=np.random.default_rng(2).uniform(size=ROWS))
    both = model("s(z) + s(x, bs='cr')", data)
    assert both.fit().aic < min(both.fit({"s(x)": 10.0**power}).aic for power in range(-16, 3, 3)) + 0.1


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize(("basis", "wild"), [("cr", 9999999), ("cr", 1e10), ("tp", 9999999)])
def test_a_wild_value_is_named_and_the_other_rows_keep_their_curve(basis, wild, outcome):
    data = ages(wild, outcome)
    with pytest.warns(bj.DataWarning, match=f"'age' is {wild:.0f} in row 107"):
        fit = model(f"s(age, bs='{basis}')", data).fit("reml")
    assert fit.converged or ("row 107" in problems(fit) and "Separation" not in problems(fit))
    rest = data.drop(107)
    np.testing.assert_allclose(fit.predict(rest), model(f"s(age, bs='{basis}')", rest).fit("reml").predict(), atol=0.05)


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
@pytest.mark.parametrize("wild", [1e7, 1e11, 1e15])
def test_a_wild_value_in_a_linear_term_gives_the_maximum_or_is_named(wild):
    data = ages(wild, 1)
    fit = model("age", data).fit()
    if fit.converged:
        assert fit.loglik == pytest.approx(model("age", data.drop(107)).fit().loglik, abs=1e-3)
    else:
        assert "row 107" in problems(fit)


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("age", [50, 9999999])
def test_true_separation_is_still_called_so(age, link):
    data = ages(age, 1).assign(x=skewed(4)["x"].to_numpy())
    data["flag"] = data["y"] * (np.arange(ROWS) % 50 == 0)
    fit = bj.JointBinary("y ~ flag + age + s(x, bs='cr')", data, links=link).fit("reml")
    assert "Separation: the coefficients of 'y: flag'" in problems(fit)
