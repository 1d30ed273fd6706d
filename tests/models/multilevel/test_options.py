"""Each option of a multilevel model against each report, on inputs that must agree and by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesjoint as bj

CASES = {
    "slopes": ("(year | g)", {"family": "binomial", "trials": "n"}, "quadrature"),
    "independent": ("(x || g)", {"family": "binomial", "trials": "n", "link": "probit"}, "laplace"),
    "one variance": ("homdiag(x | g)", {"family": "poisson", "link": "log"}, "laplace"),
    "nested": ("s(x, k=4) + (1 | h/g)", {"family": "binomial", "trials": "n", "link": "cloglog"}, "laplace"),
    "crossed": ("(year | g) + (1 | c)", {"family": "poisson", "link": "log"}, "laplace"),
}
pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")  # Repeats and left-out slopes do that.


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.arange(18).repeat(8)
    table = pd.DataFrame({"g": g, "h": g // 3, "c": np.arange(144) % 5, "year": np.tile(np.arange(8) - 3.5, 18)})
    table = table.assign(x=rng.normal(size=144), e=rng.uniform(0.5, 2, 144), w=rng.integers(1, 4, 144))
    table["n"] = rng.integers(4, 8, 144) + (table["year"] > 2) * 9
    slopes = 0.15 * rng.normal(size=18)[g] * table["year"] + 0.3 * rng.normal(size=18)[g] * table["x"]
    predictor = 0.5 * rng.normal(size=18)[g] + 0.5 * np.cos(table["h"]) + 0.3 * np.cos(table["c"]) + slopes
    return table.assign(y=rng.binomial(table["n"], expit(predictor + np.log(table["e"]) - 0.5)))


def fitted(case, table, **more):
    terms, options, method = CASES[case]
    return bj.Multilevel(f"y ~ year + offset(log(e)) + {terms}", table, **options, **more).fit(method=method)


def invariants(fit, table):
    """Give the reports that no covariate's origin or unit changes."""
    found = [
        fit.predict(table, kind, groups=groups)
        for kind in ("mean", "link")
        for groups in ("conditional", "averaged", "zero")
    ]
    found += [fit.predict(table.assign(g=-1), new_groups="averaged"), fit.icc()["estimate"], fit.smooths()["p_value"]]
    found += [fit.predict(table, "link", groups="zero", interval=True), [fit.loglik, fit.bic]]
    return np.concatenate([np.ravel(values).astype(float) for values in found])


@pytest.mark.parametrize("case", CASES)
def test_weights_are_repeats_in_any_order(data, case):
    repeated = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=0)
    weighted, rows = fitted(case, data, weights="w"), fitted(case, repeated)
    np.testing.assert_allclose(invariants(weighted, data), invariants(rows, data), atol=2e-3)
    for report in ("group_sd", "group_effects"):
        ours, theirs = (getattr(fit, report)()[["estimate"]] for fit in (weighted, rows))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("case", ["slopes", "crossed"])
def test_calendar_years_and_units_change_nothing(data, case):
    moved = data.assign(year=12 * (data["year"] + 2010), e=data["e"] * 1000)
    plain, other = fitted(case, data), fitted(case, moved)
    np.testing.assert_allclose(invariants(other, moved), invariants(plain, data), atol=1e-3)
    np.testing.assert_allclose(other.icc(), plain.icc(), atol=2e-3)
    np.testing.assert_allclose(12 * other.group_sd().loc["g", "year"], plain.group_sd().loc["g", "year"], atol=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_simulated_groups_average_to_the_averaged_prediction(data, case):
    fit, rows, copies = fitted(case, data), data.iloc[[0, 15]], 40_000
    many = rows.iloc[np.tile([0, 1], copies)].assign(**dict.fromkeys("ghc", np.arange(2 * copies)))
    drawn = fit.simulate(many, random_seed=0).to_numpy().reshape(copies, 2)
    expected = fit.predict(rows, groups="averaged")["y"] * (rows["n"] if "trials" in CASES[case][1] else 1)
    assert (abs(drawn.mean(axis=0) - expected) < 4 * drawn.std(axis=0) / np.sqrt(copies)).all()


def test_binomial_rows_have_the_icc_of_their_trials(data):
    trials = data.loc[data.index.repeat(data["n"])]
    trials = trials.assign(y=trials.groupby(level=0).cumcount().to_numpy() < trials["y"].to_numpy())
    binomial = bj.Multilevel("y ~ year + (year | g)", data, family="binomial", trials="n").fit()
    bernoulli = bj.Multilevel("y ~ year + (year | g)", trials, family="bernoulli").fit()
    assert binomial.icc()["estimate"].iloc[0] == pytest.approx(bernoulli.icc()["estimate"].iloc[0], abs=1e-5)
