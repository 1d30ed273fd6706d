"""The reports of responses that are not binary, against closed forms and sums on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.copulas import archimedean
from bayesjoint.reports.joint import effects
from tests.joint_truth import distribution, score, treated_sample
from tests.support import assert_same_tables, load

FORMULAS = ["d ~ x + z", "y ~ d + x"]
GRID = special.ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None]
OUTCOMES = {
    "lognormal": {},
    "gamma": {"dispersion": {"y": "~ d"}},
    "beta": {},
    "gaussian": {"censored": {"y": {"lower": 0, "upper": 3}}},
    "poisson": {"censored": {"y": {"upper": 4}}},
    "negative_binomial": {},
}


def limits(options):
    given = options.get("censored", {}).get("y", {})
    return given.get("lower", -np.inf), given.get("upper", np.inf)


def margin_of(fit, family, rows):
    links = fit.predict(rows, "link")
    varying = links.filter(like="log_").to_numpy()
    second = np.exp(varying[:, 0]) if varying.size else fit.dispersion()["estimate"].sum() or None
    return distribution(family, links["y"].to_numpy(), second)


def chance_of_treatment(fit, rows, scores):
    """Give P(d = 1) given the outcome's score."""
    r = fit.dependence()["estimate"].item()
    return special.ndtr((fit.predict(rows, "link")["d"].to_numpy() + r * scores) / np.sqrt(1 - r * r))


def mean_on_grid(fit, family, rows, treated, bounds=(-np.inf, np.inf)):
    """Give the mean of y in rows as they are set, among those who would choose d = ``treated``."""
    margin = margin_of(fit, family, rows)
    if family in ("poisson", "negative_binomial"):
        counts = np.arange(int(margin.isf(1e-12).max()) + 1)[:, None]
        grid = np.linspace(-8, 8, 160_001)[:, None]
        weights = np.abs(1 - treated - chance_of_treatment(fit, rows, grid)) * stats.norm.pdf(grid)
        below = (weights.cumsum(axis=0) - weights / 2) / weights.sum(axis=0)
        chances = np.array(
            [np.interp(z, grid[:, 0], own) for z, own in zip(score(margin, counts).T, below.T, strict=True)]
        ).T
        return (counts.clip(*bounds) * np.diff(chances, axis=0, prepend=0)).sum(axis=0)
    grid = np.linspace(-7, 7, 7001)[:, None]
    weights = np.abs(1 - treated - chance_of_treatment(fit, rows, grid)) * stats.norm.pdf(grid)
    return np.average(margin.ppf(special.ndtr(grid)).clip(*bounds), 0, weights)


@pytest.mark.parametrize(("family", "options"), OUTCOMES.items(), ids=list(OUTCOMES))
def test_means_effects_quantiles_and_probabilities(family, options):
    table = treated_sample(family, 600)
    table["y"] = table["y"].clip(*limits(options))
    fit = bj.Joint(FORMULAS, table, families=["bernoulli", family], **options).fit()
    rows = table.head(4)
    means = {
        (d, chose): mean_on_grid(fit, family, rows.assign(d=d), chose, limits(options))
        for d in (0, 1)
        for chose in (0, 1)
    }
    share = fit.predict(rows)["d"].to_numpy()
    marginal = {d: share * means[d, 1] + (1 - share) * means[d, 0] for d in (0, 1)}

    def close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-6)

    close(fit.predict(rows.assign(d=1), "mean")["y"], marginal[1])
    close(fit.predict(rows, "mean", given={"d": 0})["y"], means[0, 0])
    close(fit.predict(rows, "mean", given=["d"])["y"], np.where(rows["d"], means[1, 1], means[0, 0]))
    close(fit.ate("d", "y", data=rows)["estimate"], np.mean(marginal[1] - marginal[0]))
    close(fit.average("y", data=rows)["estimate"], np.mean(share * means[1, 1] + (1 - share) * means[0, 0]))
    by_choice = [np.mean((means[1, d] - means[0, d])[rows["d"] == d]) for d in np.unique(rows["d"])]
    close(fit.ate("d", "y", data=rows, by="d")["estimate"], by_choice)
    close(fit.ate("d", "y", data=rows, treated=True)["estimate"], by_choice[-1])
    higher, lower = (fit.predict(rows.assign(x=rows["x"] + step), "mean")["y"] for step in (1e-3, -1e-3))
    close(fit.marginal_effects("y", "x", data=rows)["estimate"], np.mean(higher - lower) / 2e-3)

    margin = margin_of(fit, family, rows.assign(d=1))
    close(fit.predict(rows.assign(d=1), "quantile", at=0.8)["y 80%"], margin.ppf(0.8).clip(*limits(options)))
    weights = chance_of_treatment(fit, rows, GRID)
    scores = GRID[(weights.cumsum(axis=0) < 0.3 * weights.sum(axis=0)).sum(axis=0), 0]
    found = fit.predict(rows, "quantile", at=[0.3], given={"d": 1})["y 30%"]
    np.testing.assert_allclose(found, margin.ppf(special.ndtr(scores)).clip(*limits(options)), rtol=2e-4, atol=1e-4)
    below = np.average(score(margin, 0.6) >= GRID, 0, weights)
    found = fit.predict(rows, "probability", at={"y": 0.6}, given={"d": 1})["y<=0.6"]
    np.testing.assert_allclose(found, below, atol=2e-5)


@pytest.mark.parametrize("level", [4.0, 9.0])
def test_the_mean_of_a_large_count_given_another_response(level):
    table = treated_sample("gamma", 500)
    table["y"] = (table["y"] * np.exp(level)).round()
    fit = bj.Joint(FORMULAS, table, families=["bernoulli", "negative_binomial"]).fit()
    rows = table.head(2).assign(d=1)
    found = fit.predict(rows, "mean", given=["d"])["y"]
    np.testing.assert_allclose(found, mean_on_grid(fit, "negative_binomial", rows, 1), rtol=1e-5)


@pytest.fixture(scope="module")
def regimes():
    table = load("regimes")
    rules = {"untreated": {"d": 0}, "treated": {"d": 1}}
    formulas = ["treated ~ x", "untreated ~ x", "d ~ x + z"]
    return table, bj.Joint(formulas, table, families=["gaussian", "gaussian", "bernoulli"], observed_if=rules).fit()


def test_switching_regimes_have_the_effects_of_the_textbook(regimes):
    table, fit = regimes
    assert fit.loglik == pytest.approx(-2719.40503, abs=1e-3)  # As with the selector listed first.
    links = fit.predict(table, "link")
    pulls = fit.dependence()["estimate"].to_numpy() * fit.dispersion()["estimate"].to_numpy()
    assert list(fit.dependence().index) == ["d~treated", "d~untreated"]
    sign = 2 * table["d"] - 1
    gain = links["treated"] - links["untreated"]
    selected = gain + (pulls[0] - pulls[1]) * sign * stats.norm.pdf(links["d"]) / special.ndtr(sign * links["d"])
    outcome = {1: "treated", 0: "untreated"}
    assert fit.ate("d", outcome)["estimate"] == pytest.approx(gain.mean())
    np.testing.assert_allclose(fit.ate("d", outcome, by="d")["estimate"], selected.groupby(table["d"]).mean(), 1e-6)
    drawn = fit.simulate(random_seed=0)
    assert drawn["treated"].notna().equals(drawn["d"] == 1)
    assert drawn["untreated"].notna().equals(drawn["d"] == 0)
    assert fit.independence_test()["df"] == pytest.approx(2)
    assert fit.sensitivity("d", outcome, [0.0], pair=("d", "treated"))["loglik"].item() < fit.loglik
    profiled = fit.dependence(profile=True)
    np.testing.assert_allclose(profiled[["lower", "upper"]], fit.dependence()[["lower", "upper"]], atol=0.03)


def test_nothing_needs_the_correlation_of_two_regimes(regimes):
    _, fit = regimes
    for request in (
        lambda: fit.predict(kind="mean", given={"treated": 1.0}),
        lambda: fit.independence_test(["treated", "untreated"]),
    ):
        with pytest.raises(bj.InputError, match="never seen together"):
            request()
    with pytest.raises(bj.InputError, match="Swap them"):
        fit.ate("d", {0: "treated", 1: "untreated"})
    with pytest.raises(bj.InputError, match="give the outcome as"):
        fit.ate("d", "treated")
    with pytest.raises(bj.InputError, match="lkj"):
        fit.model.rebuilt(correlation_prior="ridge")


@pytest.mark.slow
def test_a_costly_average_has_the_interval_of_the_exact_one(monkeypatch):
    fit = bj.Joint(FORMULAS, treated_sample("lognormal", 200), families=["bernoulli", "lognormal"]).fit()
    quick = fit.ate("d", "y", treated=True)
    monkeypatch.setattr(effects, "_SAMPLED_ROWS", 1000)
    exact = fit.ate("d", "y", treated=True)
    np.testing.assert_allclose(quick, exact, atol=0.02 * exact["se"])


def test_a_continuous_regressor_is_integrated_out():
    """With Gaussian errors the reduced form of an instrumented probit is a probit."""
    table = treated_sample("gaussian", 800)
    table["m"] = table["y"] + table["z"]
    table["s"] = 1 * (0.5 * table["m"] + np.random.default_rng(1).normal(size=800) - 0.3 * table["y"] > 0)
    fit = bj.Joint(["m ~ x + z", "s ~ m + x"], table, families=["gaussian", "bernoulli"]).fit()
    slope = fit.coefficients().loc[("s", "m"), "estimate"]
    sd, r = fit.dispersion()["estimate"].item(), fit.dependence()["estimate"].item()

    def reduced(rows):
        link = fit.predict(rows.assign(m=fit.predict(rows)["m"]), "link")["s"]
        return special.ndtr(link / np.sqrt(1 + (slope * sd) ** 2 + 2 * r * slope * sd)).mean()

    rows = table.head(3)
    assert fit.prevalence("s", data=rows)["estimate"] == pytest.approx(reduced(rows), abs=1e-5)
    total = fit.ate("z", "s", values=(0, 2), effect="total", data=rows)
    assert total["estimate"] == pytest.approx(reduced(rows.assign(z=2)) - reduced(rows.assign(z=0)), abs=1e-5)
    direct = fit.predict(rows.assign(m=3.0))["s"] - fit.predict(rows.assign(m=1.0))["s"]
    assert fit.ate("m", "s", values=[1, 3], data=rows)["estimate"] == pytest.approx(direct.mean())
    with pytest.raises(bj.InputError, match=r"values=\(low, high\)"):
        fit.ate("m", "s")
    with pytest.raises(bj.InputError, match="a covariate of a response that is given"):
        fit.predict(rows, "conditional")


def test_an_ordinal_response_has_cut_points_and_an_effect_for_each_category():
    names = ["poor", "fair", "good", "fine"]
    table = treated_sample("ordinal")
    table["y"] = pd.Categorical.from_codes(table["y"].astype(int), names, ordered=True)
    fit = bj.Joint(FORMULAS, table, families={"d": "bernoulli", "y": "ordinal"}).fit()
    terms = fit.coefficients().loc["y", "estimate"]
    assert list(terms.index) == ["d", "x", "poor|fair", "fair|good", "good|fine"]
    predictor = terms["d"] * table["d"] + terms["x"] * table["x"]
    np.testing.assert_allclose(fit.predict(kind="link")["y"], predictor, atol=1e-10)

    def chances(predictor):
        return np.diff(special.ndtr(np.r_[-np.inf, terms[2:], np.inf] - predictor.to_numpy()[:, None]))

    np.testing.assert_allclose(
        fit.predict(kind="mean")[[f"y={name}" for name in names]], chances(predictor), atol=1e-10
    )
    changes = (chances(terms["d"] + terms["x"] * table["x"]) - chances(terms["x"] * table["x"])).mean(axis=0)
    found = fit.ate("d", "y")["estimate"]
    assert found.to_dict() == pytest.approx(dict(zip(names, changes, strict=True)))
    assert fit.ate("d", "y", draws=True).dims == ("chain", "draw", "category")
    assert fit.marginal_effects("y", "x")["estimate"].sum() == pytest.approx(0, abs=1e-9)
    assert list(fit.simulate(random_seed=0)["y"].cat.categories) == names
    at_most = fit.predict(kind="probability", at={"y": ["fair"]})["y<=fair"]
    np.testing.assert_allclose(at_most, chances(predictor)[:, :2].sum(axis=1))


@pytest.mark.parametrize("copula", ["clayton_180", "student_t(4)"])
def test_another_copulas_simulations_have_its_conditional_means(copula):
    table = treated_sample("gamma", 500)
    fit = bj.Joint(["d ~ x + z", "y ~ x"], table, families=["bernoulli", "gamma"], copula=copula).fit()
    table = table.assign(x=0.0, z=0.0)
    drawn = fit.simulate(table.iloc[[0] * 8000], random_seed=0).groupby("d")["y"]
    expected = [fit.predict(table.head(1), "mean", given={"d": d})["y"].item() for d in (0, 1)]
    assert (np.abs(drawn.mean() - expected) < 4 * drawn.sem()).all()
    assert abs(expected[0] - expected[1]) > 10 * drawn.sem().max()


@pytest.mark.parametrize("family", ["bernoulli", "ordinal", "gamma", "negative_binomial"])
def test_residuals_are_normal_under_selection(family):
    table = treated_sample(family, 6000, correlation=0.7)
    fit = bj.Joint(["d ~ x + z", "seen ~ x"], table, families=["bernoulli", family], observed_if={"seen": ["d"]}).fit()
    found = fit.residuals()
    assert found["seen"].notna().equals(table["d"] == 1)
    for name in found:
        assert stats.kstest(found[name].dropna(), "norm").pvalue > 0.01
    assert abs(found["seen"].corr(table["z"])) < 0.04


def test_residuals_show_a_wrong_family():
    fit = bj.Joint("y ~ x + d", treated_sample("gamma"), families="gaussian").fit()
    assert stats.skew(fit.residuals()["y"]) > 1
    assert len(fit.plot_residuals().axes) == 2


def test_a_saved_result_has_the_same_reports(regimes, tmp_path):
    _, fit = regimes
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert_same_tables(loaded.average("treated", naive=True), fit.average("treated", naive=True), 1e-9)


@pytest.mark.parametrize("copula", ["frank", "clayton", "gumbel"])
def test_a_mean_under_another_copula_needs_no_further_digits(copula, monkeypatch):
    """Those made one row's effect in the treated take minutes."""
    table = treated_sample("gaussian", 300, correlation=0.7)
    fit = bj.Joint(FORMULAS, table, families=["bernoulli", "gaussian"], copula=copula).fit()
    monkeypatch.setattr(archimedean, "_with_digits", None)
    share = fit.predict(table)["d"]
    low, high = (fit.predict(table, given={"d": d})["y"] for d in (0, 1))
    expected = fit.predict(table.assign(d=0))["y"] + share * fit.coefficients().loc[("y", "d"), "estimate"]
    np.testing.assert_allclose(share * high + (1 - share) * low, expected, atol=1e-4)
