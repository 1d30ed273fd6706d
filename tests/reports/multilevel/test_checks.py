"""What a multilevel result says when its data or its approximation are doubtful."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesjoint as bj
from bayesjoint.errors import collected
from bayesjoint.families.catalogue import read_family
from bayesjoint.likelihoods.margin import Margin
from bayesjoint.reports.groups.checks import largest_shift
from bayesjoint.reports.multilevel.counts import dispersion_test
from bayesjoint.reports.multilevel.restricted import LinearMixedModel

BINOMIAL = {"family": "binomial", "trials": "n"}


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.arange(30).repeat(10)
    table = pd.DataFrame({"g": g, "h": g // 3, "twin": g + 100, "arm": g % 2, "row": np.arange(300), "one": 1})
    table = table.assign(x=rng.normal(size=300), n=rng.integers(2, 9, 300), effect=rng.normal(size=30)[g])
    return table.assign(
        y=rng.binomial(1, expit(table["effect"])),
        same=table["effect"] > 0,
        all_or_none=(table["effect"] > 0) * table["n"],
        by_slope=table["effect"] * table["x"] > 0,
        by_line=rng.normal(size=30)[g] + table["effect"] * table["x"] > 0,
        count=rng.poisson(np.exp(1 + 0.5 * table["effect"] + 0.6 * rng.normal(size=300))),
        successes=rng.binomial(table["n"], expit(0.5 * table["effect"] + 1.2 * rng.normal(size=300))),
    )


@pytest.fixture(scope="module")
def pairs():
    rng, g = np.random.default_rng(1), np.arange(400).repeat(2)
    table = pd.DataFrame({"g": g, "h": g // 20, "c": np.arange(800) % 7, "x": rng.normal(size=800)})
    return table.assign(y=rng.binomial(1, expit(0.5 * table["x"] - 1 + 2.5 * rng.normal(size=400)[g])))


def model(formula, table, **options):
    return bj.Multilevel(formula, table, **{"family": "bernoulli"} | options)


@pytest.mark.parametrize("count", [0, 7, 999, 1000, 10**6, 10**12])
def test_log_probabilities_keep_their_digits(count):
    counts, shift = np.array([float(count)]), 1 / np.sqrt(count + 1)

    def value(link, trials, predictor):
        family = read_family("poisson") if trials is None else read_family("binomial", link, "n")
        response = np.array([counts, [1] if trials is None else trials])
        return Margin.of(family)(np.array([[predictor]]), response).value[0]

    # SciPy's binomial probability is exact for huge counts, and with as many trials as these it is Poisson's.
    mean = (count + 1) * np.exp(shift)
    assert value("log", None, np.log(mean)) == pytest.approx(
        np.log(stats.binom.pmf(count, 1e40, mean / 1e40)), abs=1e-7
    )
    trials = 2 * counts + 3
    assert value("logit", trials, shift) == pytest.approx(
        np.log(stats.binom.pmf(count, trials[0], expit(shift))), abs=1e-7
    )


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("size", [1e7, 1e11])
def test_huge_counts_give_the_linear_model_of_their_predictors(data, size, family, method):
    """Counts this large show each group's predictor exactly. Kinds b and c share groups, and kind a has its own."""
    rng, kind = np.random.default_rng(2), np.where(data["g"] < 10, "a", np.where(data["row"] % 2, "b", "c"))
    predictor = data["effect"] + 0.3 * (kind == "c")
    y = rng.poisson(size * np.exp(predictor)) if family == "poisson" else rng.binomial(int(size), expit(predictor))
    table = data.assign(y=y, n=size, kind=kind)
    fit = model("y ~ kind + (1 | g)", table, **BINOMIAL if family == "binomial" else {"family": family}).fit(
        method=method
    )
    effects = data["effect"].to_numpy()[::10]
    sd = np.sqrt((10 * effects[:10].var() + 20 * effects[10:].var()) / 30)
    assert fit.converged
    assert -20 * len(table) < fit.loglik < 0
    assert fit.group_sd()["estimate"].iloc[0] == pytest.approx(sd, rel=1e-3)
    contrast = fit.coefficients().loc[("y", "kind[T.b]")]
    assert contrast["estimate"] == pytest.approx(effects[10:].mean() - effects[:10].mean(), abs=1e-3)
    assert contrast["se"] == pytest.approx(sd * np.sqrt(1 / 10 + 1 / 20), rel=1e-3)


def test_huge_counts_in_nested_groups_fit_as_large_ones_do(data):
    rng, predictor = np.random.default_rng(3), data["effect"] + np.cos(data["h"]) + 0.3 * data["x"]
    tables = (data.assign(y=rng.poisson(size * np.exp(predictor))) for size in (1e5, 1e9))
    large, huge = (model("y ~ x + (1 | h/g)", table, family="poisson").fit() for table in tables)
    np.testing.assert_allclose(huge.group_sd(), large.group_sd(), atol=0.01)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("same ~ x + (1 | g)", {"link": "probit"}),
        ("all_or_none ~ x + (1 | g)", BINOMIAL),
        ("by_slope ~ x + (0 + x | g)", {}),
        ("by_line ~ x + (x | g)", {}),
        ("y ~ x + (1 | row)", {"family": "binomial", "trials": "one"}),
    ],
)
def test_a_variance_without_a_finite_estimate_is_a_failure(data, formula, options, method):
    with pytest.warns(bj.ConvergenceWarning) as caught:
        fit = model(formula, data, **options).fit(method=method)
    assert not fit.converged
    assert "grows without bound" in str(caught[0].message)


def test_an_effect_that_one_row_a_group_has_is_not_taken_for_unbounded(data):
    rng = np.random.default_rng(0)
    table = data.assign(last=data["row"] % 10 == 9, y=rng.binomial(1, expit(2 * data["x"] + data["effect"])))
    with collected(bj.DataWarning):
        assert model("y ~ x + (last || g)", table).fit().converged


def test_only_the_factor_of_one_outcome_is_blamed_and_a_prior_cures_it(data):
    with collected():
        assert [text[:20] for text in model("same ~ (1 | h/g)", data).fit().problems] == ["The variance by h:g "]
        assert model("same ~ (1 | g)", data, priors={"sd": "half_normal(2)"}).fit(method="quadrature").converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1 | g) + (1 | twin)", "variances by 'g', 'twin' apart"),
        ("y ~ (1 | g/twin)", "variances by 'g', 'g:twin' apart"),
        ("y ~ arm + (arm | g)", "does not vary within the groups"),
        ("y ~ C(h) + (1 | h)", r"fixed terms .*'C\(h\)\[T.1\]'.* each level of 'h'"),
        ("y ~ s(twin, bs='re') + (1 | g)", r"'s\(twin\)' has the same groups as 'g'"),
    ],
)
def test_variances_that_cannot_be_told_apart_are_named(data, formula, message):
    with collected(bj.ConvergenceWarning), pytest.warns(bj.DataWarning, match=message):
        model(formula, data).fit()


@pytest.mark.parametrize(
    "terms", ["(1 | g) + (0 + x | twin)", "s(h, bs='re') + (1 | g)", "C(h) + (1 | g)", "(x || h/g)"]
)
def test_variances_that_differ_pass(data, terms):
    assert model(f"y ~ {terms}", data).fit().converged


@pytest.mark.parametrize(
    ("groups", "options", "cure"),
    [
        ("(1 | g)", {}, r"fit\(method='quadrature'\)"),
        ("(1 | g)", {"method": "quadrature", "nodes": 2}, "Raise nodes="),
        ("(1 | h/g)", {}, r"sample\(\)"),
        ("(1 | c) + (1 | g)", {}, r"sample\(\)"),
    ],
)
def test_a_poor_approximation_warns_and_names_the_cure(pairs, groups, options, cure):
    with pytest.warns(bj.DataWarning, match=f"is poor here.*{cure}"):
        assert model(f"y ~ x + {groups}", pairs).fit(**options).converged


def test_the_predicted_shift_is_near_the_real_one(data):
    small = model("y ~ x + (1 | g)", data[data["row"] % 10 < 4])
    rough, exact = small.fit(), small.fit(method="quadrature")
    real = np.abs(exact._fitted.estimate.coefficients - rough._fitted.estimate.coefficients) / np.sqrt(
        np.diag(rough._fitted.estimate.covariance)
    )
    assert largest_shift(small._specification, rough._groups.marginal, rough._fitted.estimate) == pytest.approx(
        real.max(), rel=0.2
    )


@pytest.mark.parametrize(("response", "options"), [("count", {"family": "poisson"}), ("successes", BINOMIAL)])
def test_overdispersion_reaches_the_summary_and_the_saved_file(data, response, options, tmp_path):
    with pytest.warns(bj.DataWarning, match=r"overdispersed.*\(1 \| row\)"):
        fit = model(f"{response} ~ x + (1 | g)", data, **options).fit()
    assert fit.converged
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bj.DataWarning, match="overdispersed"):
        assert "WARNING: The counts are overdispersed" in str(bj.load(tmp_path / "fit.nc").summary())
    assert not model(f"{response} ~ x + (1 | g) + (1 | row)", data, **options).fit().summary().problems


def test_a_posterior_reports_overdispersion(data):
    counts = model("count ~ (1 | g)", data.head(100), family="poisson")
    with collected(bj.ConvergenceWarning), pytest.warns(bj.DataWarning, match="overdispersed"):
        posterior = counts.sample(20, tune=20, chains=1, random_seed=0, progressbar=False)
    assert "overdispersed" in posterior.summary().problems[-1]


def test_the_dispersion_is_the_true_one_and_the_same_for_weighted_rows():
    rng, g = np.random.default_rng(4), np.arange(100).repeat(40)
    mean = np.exp(1 + 0.5 * rng.normal(size=100)[g])

    def dispersion(table, **options):
        with collected():
            fit = model("y ~ (1 | g)", table, family="poisson", **options).fit()
        return dispersion_test(
            *fit._fitted.complete_draws.conditional, fit._fitted.estimate.covariance, read_family("poisson")
        )

    ratio, p_value = dispersion({"g": g, "y": rng.poisson(mean)})
    assert ratio == pytest.approx(1, abs=0.05)
    assert p_value > 0.01
    twice = pd.DataFrame({"g": g, "y": rng.negative_binomial(mean, 0.5)})
    assert dispersion(twice)[0] == pytest.approx(2, abs=0.12)
    cells = twice.value_counts().rename("w").reset_index()
    assert dispersion(cells, weights="w")[0] == pytest.approx(dispersion(twice)[0], abs=1e-5)


def test_the_restricted_likelihood_is_that_of_the_dense_linear_model(data):
    table = data.head(120)
    fit = model("y ~ s(x, k=4) + (x | g) + (1 | h)", table).fit()
    marginal, mode = fit._fitted.complete_draws.conditional
    layout = fit.model._specification.layout
    linear = LinearMixedModel(marginal, mode, fit._fitted.estimate, layout.penalties, layout.positions["y"])
    design, columns = marginal.loglik.design.predictors[0].dense()[0], marginal.nesting.columns
    working = mode.fixed[0] + (mode.loadings * mode.effects[columns]).sum(axis=1) - mode.rows[1] / mode.rows[2]
    penalty = 2 * linear.penalties[0]

    def dense(entries):
        point, loadings = fit._fitted.estimate.coefficients.copy(), np.zeros((len(table), marginal.size))
        point[marginal.positions] = entries
        np.put_along_axis(loadings, columns, marginal.matrix @ marginal.factors(point), axis=1)
        fixed = design / np.where(penalty > 0, penalty, 1e-7) @ design.T
        return stats.multivariate_normal.logpdf(
            working, cov=np.diag(-1 / mode.rows[2]) + loadings @ loadings.T + fixed, allow_singular=False
        )

    first, second = np.array([0.5, 0.3, 0.1, 0.8]), np.array([1.2, 0.1, -0.4, 0.2])
    found = linear.reml(first, penalty) - linear.reml(second, penalty)
    assert found == pytest.approx(dense(first) - dense(second), abs=1e-4)


def test_a_smooth_of_a_group_level_covariate_is_tested_against_the_groups():
    """With counts this large, the test of a straight line is the t test on the groups' own rates."""
    rng, g = np.random.default_rng(5), np.arange(14).repeat(3)
    w, noise = np.linspace(0, 1, 14), rng.normal(size=14)
    log_rate = 10 + 0.5 * w + 0.3 * noise
    table = {"g": g, "w": w[g], "y": rng.poisson(np.exp(log_rate[g]))}
    fit = model("y ~ s(w, k=5) + (1 | g)", table, family="poisson").fit({"s(w)": 1e9})
    assert fit.smooths()["p_value"].iloc[0] == pytest.approx(stats.linregress(w, log_rate).pvalue, rel=0.05)


@pytest.mark.parametrize(("seed", "expected"), [(0, 0.9949), (6, 0.3279), (10, 0.6824)])
def test_a_curve_that_follows_the_groups_by_chance_is_not_significant(seed, expected):
    """AIC picks wiggly curves here. The p-values are mgcv 1.8-41's for s(w) + s(g, bs="re") by REML."""
    rng, g = np.random.default_rng(seed), np.arange(30).repeat(5)
    table = {"g": g, "w": rng.uniform(size=30)[g], "y": rng.poisson(np.exp(2 + rng.normal(size=30)[g]))}
    smooth = model("y ~ s(w) + (1 | g)", table, family="poisson").fit().smooths().iloc[0]
    assert smooth["edf"] > 2
    assert smooth["p_value"] == pytest.approx(expected, abs=0.1)
