"""Slopes against exact derivatives, and changes where there is no derivative."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayesjoint as bj


def drawn(transform, rows=400):
    rng = np.random.default_rng(7)
    u = rng.normal(size=rows)
    return pd.DataFrame({"x": transform(u), "y": 1 * (0.6 * u + rng.normal(size=rows) > 0)})


@pytest.mark.parametrize(
    ("terms", "transform", "derivatives"),
    [
        ("log(x)", lambda u: np.exp(6 * u), lambda x: [1 / x]),
        ("sqrt(x)", lambda u: norm.cdf(u) ** 4, lambda x: [0.5 / np.sqrt(x)]),
        ("log(1 - x)", lambda u: 1 - np.exp(-9 - 2 * u), lambda x: [1 / (x - 1)]),
        ("log(x - 1999)", lambda u: 1999 + np.exp(2 * u), lambda x: [1 / (x - 1999)]),
        ("x + I(x**2)", lambda u: np.round(2010 + 4 * u), lambda x: [1, 2 * x]),
        ("x", lambda u: 1.7e9 + 100 * u, lambda x: [1]),
        ("x", lambda u: np.where(abs(u) < 0.1, 1e-300, u), lambda x: [1]),
        ("I(x**1.5)", lambda u: np.maximum(u, 0), lambda x: [1.5 * np.sqrt(x)]),
    ],
)
def test_slopes_are_the_exact_derivatives_row_by_row(terms, transform, derivatives):
    data = drawn(transform)
    fit = bj.JointBinary(f"y ~ {terms}", data).fit()
    slopes = sum(b * d for b, d in zip(fit.coefficients()["estimate"][1:], derivatives(data["x"]), strict=True))
    exact = np.asarray(norm.pdf(fit.predict(kind="link")["y"]) * slopes)
    rows = data["x"].sort_values().index[[0, 1, 200, -2, -1]].sort_values()
    found = fit.marginal_effects("y", data=data.loc[rows].assign(row=rows), by="row")["estimate"]
    np.testing.assert_allclose(found, exact[rows], rtol=1e-4, atol=2e-4 * np.quantile(np.abs(exact), 0.6))
    assert fit.marginal_effects("y")["estimate"].iloc[0] == pytest.approx(exact.mean(), rel=1e-4)


def test_a_spline_has_slopes_at_its_bounds():
    data = drawn(lambda u: u)
    spline, cubic = (bj.JointBinary(f"y ~ {terms}", data).fit() for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)"))
    ends = data.loc[[data["x"].idxmin(), data["x"].idxmax()]]
    found, expected = (fit.marginal_effects("y", data=ends, by="x")["estimate"] for fit in (spline, cubic))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "transform", "rise"),
    [
        ("x + I(x >= 40)", lambda u: np.round(40 + 8 * u), 1),
        ("C(floor(x / 100) > 0)", lambda u: np.round(100 + 8 * u), 1),
        ("I(x > 50000)", lambda u: 50_000 + 20_000 * u, 20_000),
        ("round(x)", lambda u: 3 * u, 3),
    ],
)
def test_a_jump_gets_the_change_for_a_labelled_rise(terms, transform, rise):
    data = drawn(transform)
    fit = bj.JointBinary(f"y ~ {terms}", data).fit()
    change = fit.predict(data.assign(x=data["x"] + rise)) - fit.predict()
    assert fit.marginal_effects("y")["estimate"].to_dict() == {("x", f"+{rise}"): pytest.approx(change["y"].mean())}


def test_a_rise_stops_where_a_term_does():
    data = drawn(lambda u: np.clip(np.round(40 + 8 * u), 25, 55))
    fit = bj.JointBinary("y ~ bs(x, df=3) + I(x >= 40)", data).fit()
    change = fit.predict(data.assign(x=np.minimum(data["x"] + 1, 55))) - fit.predict()
    assert fit.marginal_effects("y").loc[("x", "+1, up to 55"), "estimate"] == pytest.approx(change["y"].mean())


def test_an_infinite_slope_is_not_averaged():
    fit = bj.JointBinary("y ~ sqrt(x)", drawn(lambda u: np.round(np.maximum(3 * u, 0)))).fit()
    with pytest.warns(bj.DataWarning, match="no finite slope in 'x'"):
        assert list(fit.marginal_effects("y").index) == [("x", "+1")]
