"""A ratio is what two predictions, a unit apart, make of it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import bayesjoint as bj
from tests.crossed.data import PEOPLE, with_grouped_outcome, with_outcome

PAIR = pd.DataFrame({"k": [0, 1], "x": 0.3, "g": "b", "site": "s01"})


def odds(chance):
    return np.exp(logit(chance))


def joint(family, link=None):
    table = PEOPLE if family == "bernoulli" else with_outcome(PEOPLE, family)
    return bj.Joint("y ~ k + x", table, families=family, links=link).fit()


def survival(**arguments):
    return bj.Survival("time ~ k + x", PEOPLE, event="died", baseline="linear", **arguments).fit()


def extra_zeros():
    table = with_grouped_outcome(PEOPLE, "poisson", True).drop_duplicates("id")
    return bj.Multilevel("score ~ k + x + (1 + x | site)", table, family="poisson", zero_inflation="~ 1").fit()


def hazard(fit):
    return fit.predict(PAIR, "hazard", times=1.5)


CASES = {
    "logit": ("odds ratio", lambda: joint("bernoulli", "logit"), lambda fit: odds(fit.predict(PAIR))),
    "cloglog": ("hazard ratio", lambda: joint("bernoulli", "cloglog"), lambda fit: -np.log1p(-fit.predict(PAIR))),
    "ordinal": ("odds ratio", lambda: joint("ordinal", "logit"), lambda fit: odds(fit.predict(PAIR))),
    "poisson": ("rate ratio", lambda: joint("poisson"), lambda fit: fit.predict(PAIR)),
    "gamma": ("ratio of means", lambda: joint("gamma"), lambda fit: fit.predict(PAIR)),
    "lognormal": ("ratio of medians", lambda: joint("lognormal"), lambda fit: fit.predict(PAIR, "quantile")),
    "extra zeros": ("rate ratio", extra_zeros, lambda fit: fit.predict(PAIR)),
    "ph": ("hazard ratio", survival, hazard),
    "po": ("odds ratio", lambda: survival(link="po"), lambda fit: odds(1 - fit.predict(PAIR, times=1.5))),
    "strata": ("hazard ratio", lambda: survival(strata="g"), hazard),
}


@pytest.mark.parametrize(("kind", "make", "measure"), CASES.values(), ids=CASES)
def test_a_ratio_is_that_of_two_predictions(kind, make, measure):
    fit = make()
    table = fit.ratios().droplevel("equation")
    without, with_it = measure(fit).iloc[:, -1]
    assert table.loc["k", "estimate"] == pytest.approx(with_it / without)
    assert table["ratio"].to_dict() == {"k": kind, "x": kind}


def test_a_coefficient_that_changes_with_time_is_no_ratio_anywhere():
    fit = survival(time_varying=["x"])
    with pytest.warns(bj.DataWarning, match="'x' changes with time"):
        table = fit.ratios()
    assert list(table.index) == [("event", "k")]
    assert table["estimate"].item() == pytest.approx(hazard(fit).iloc[1, 0] / hazard(fit).iloc[0, 0])
    assert np.isnan(fit.__maketables_coef_table__.loc["x (time-varying)", "ratio"])
    assert "x (time-varying)" in [label.get_text() for label in fit.plot_coefficients().axes[0].get_yticklabels()]
    with pytest.raises(bj.InputError, match="changes with time"):
        survival(time_varying=["x", "k"]).ratios()


def test_levels_that_stand_in_for_the_intercept_are_odds_and_no_ratios():
    fit = bj.JointBinary("y ~ 0 + g + x + g:k", PEOPLE, links="logit").fit()
    assert fit.ratios().index.get_level_values("term").tolist() == ["x", "g[a]:k", "g[b]:k", "g[c]:k"]


@pytest.mark.parametrize(
    "make", [lambda: joint("bernoulli"), lambda: joint("gaussian"), lambda: survival(link="probit")]
)
def test_other_links_are_refused(make):
    with pytest.raises(bj.InputError, match="no coefficient of this model is a log ratio"):
        make().ratios()


def test_a_posteriors_ratio_is_the_geometric_mean_with_the_draws_quantiles():
    posterior = bj.JointBinary("y ~ k", PEOPLE, links="logit").sample(tune=200, random_seed=1, progressbar=False)
    draws = np.exp(posterior.idata["posterior"]["y_slopes"].to_numpy().ravel())
    expected = [np.exp(np.log(draws).mean()), *np.quantile(draws, [0.1, 0.9])]
    np.testing.assert_allclose(posterior.ratios(level=0.8)[["estimate", "lower", "upper"]].iloc[0], expected, rtol=1e-4)


def test_a_stratum_cannot_pass_for_an_effect():
    fit = bj.Survival("time ~ x + x:k", PEOPLE, event="died", strata="k").fit()
    assert list(fit.__maketables_coef_table__.index) == ["Intercept", "x", "C(k)[T.1] (stratum)", "x:k"]
