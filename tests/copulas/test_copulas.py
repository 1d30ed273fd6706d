"""The non-Gaussian copulas, against textbook formulas, numerical derivatives and simulated truth."""

from itertools import combinations, product

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesjoint as bj
from bayesjoint.copulas.names import read_copula
from bayesjoint.families.binomial import Bernoulli
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.numerics.orthants import EXACT

FAMILIES = ["clayton", "frank", "gumbel", "joe"]
TWO = [*FAMILIES, "clayton_90", "gumbel_180", "joe_270", "student_t"]
THREE = [
    *FAMILIES,
    *(f"nested_{name}(a, c)" for name in FAMILIES),
    "student_t",
    "pair_copula(b, clayton_90, frank, gaussian)",
]
every_copula = pytest.mark.parametrize(("name", "count"), [(name, 2) for name in TWO] + [(name, 3) for name in THREE])


def likelihood(name, count, links=("probit",) * 3):
    families = [Bernoulli(BINARY_LINKS[link]) for link in links[:count]]
    return binary_likelihood(families, read_copula(name, list("abc"[:count])))


def sweep(name, count, rows=40, spread=1.5):
    size = count + len(read_copula(name, list("abc"[:count])).slots)
    return np.random.default_rng(1).normal(size=(size, rows)) * np.where(np.arange(size) < count, spread, 1)[:, None]


def log_patterns(name, count, predictors):
    signs = np.array(list(product((-1.0, 1.0), repeat=count)))
    return np.array(
        [likelihood(name, count)(predictors, np.tile(s[:, None], predictors.shape[1])).value for s in signs]
    )


@every_copula
def test_patterns_are_positive_sum_to_one_and_have_the_margins(name, count):
    predictors = sweep(name, count)
    found = log_patterns(name, count, predictors)
    assert np.isfinite(found).all()
    table = np.exp(found).reshape((2,) * count + (-1,))
    assert table.sum(axis=tuple(range(count))) == pytest.approx(1, abs=1e-8)
    for j in range(count):
        others = tuple(k for k in range(count) if k != j)
        assert table.sum(axis=others)[1] == pytest.approx(special.ndtr(predictors[j]), rel=1e-7)
        signs = np.ones((count, predictors.shape[1]))
        signs[j] = 0
        left_out = np.exp(likelihood(name, count)(predictors, signs).value)
        assert left_out == pytest.approx(table.sum(axis=j)[(1,) * (count - 1)], rel=1e-7)


@every_copula
def test_derivatives_match_numerical_ones(name, count):
    predictors, step = sweep(name, count, spread=0.8), 1e-4
    predictors[count, :3] = 0, 9e-4, -2e-3  # Either side of where Frank's series begins.
    signs = np.random.default_rng(2).choice([-1.0, -1, 0, 1, 1], (count, predictors.shape[1]))
    function = likelihood(name, count, ("cloglog", "probit", "logit"))
    exact = function(predictors, signs, 2)
    for j, shift in enumerate(step * np.eye(len(predictors))[..., None]):
        above, below = function(predictors + shift, signs, 1), function(predictors - shift, signs, 1)
        assert exact.gradient[j] == pytest.approx((above.value - below.value) / (2 * step), rel=1e-4, abs=1e-5)
        assert exact.hessian[j] == pytest.approx((above.gradient - below.gradient) / (2 * step), rel=1e-4, abs=1e-5)


TEXTBOOK = {
    "clayton": lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    "frank": lambda u, v, t: -mpmath.log(1 + mpmath.expm1(-t * u) * mpmath.expm1(-t * v) / mpmath.expm1(-t)) / t,
    "gumbel": lambda u, v, t: mpmath.exp(-(((-mpmath.log(u)) ** t + (-mpmath.log(v)) ** t) ** (1 / t))),
    "joe": lambda u, v, t: 1 - ((1 - u) ** t + (1 - v) ** t - ((1 - u) * (1 - v)) ** t) ** (1 / t),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_tiny_patterns_keep_their_digits(name):
    points = [(-6, 6, 1.5), (6, 5, 0.5), (-7, -6, 1), (0.3, -0.2, 9e-4), (2, 3, 2.5), (0.1, 0.2, 3)]
    found = log_patterns(name, 2, np.array(points).T)
    with mpmath.workdps(300):
        for (a, b, eta), values in zip(points, found.T, strict=True):
            u, v = mpmath.ncdf(a), mpmath.ncdf(b)
            both = TEXTBOOK[name](u, v, mpmath.mpf(eta) if name == "frank" else mpmath.exp(eta) + (name != "clayton"))
            cells = [1 - u - v + both, v - both, u - both, both]
            assert values == pytest.approx([float(mpmath.log(cell)) for cell in cells], abs=1e-8)


@pytest.mark.parametrize("name", TWO)
@pytest.mark.parametrize("link", BINARY_LINKS)
def test_far_out_predictors_keep_their_margins(name, link):
    ends = np.array(list(product([-30, -9, 0.3, 6.5, 30], [-12, -0.4, 5], [-3, 1]))).T
    function = likelihood(name, 2, (link, "probit"))
    found = [function(ends, np.tile([[a], [b]], ends.shape[1]), 2) for a, b in product((-1.0, 1.0), repeat=2)]
    assert not any(np.isnan(each.value).any() for each in found)
    assert all(np.isfinite(each.hessian[..., each.value > -600]).all() for each in found)
    for margin, cells in (([1.0, 0.0], found[2:]), ([0.0, -1.0], found[::2])):
        alone = function(ends, np.tile(np.c_[margin], ends.shape[1])).value
        assert np.logaddexp(*(each.value for each in cells)) == pytest.approx(alone, abs=1e-7, rel=1e-7)


@pytest.mark.parametrize("df", [1, 3, 4, 30])
def test_student_t_matches_integration(df):
    for a, b, entry in [(-0.5, 1.0, 0.6), (-4.0, -3.0, -2.0), (2.0, -2.5, 3.0)]:
        x, y, rho = *stats.t.ppf(special.ndtr([a, b]), df), entry / np.hypot(1, entry)

        def conditional(p, y=y, rho=rho):
            s = stats.t.ppf(p, df)
            return stats.t.cdf((y - rho * s) / np.sqrt((1 - rho**2) * (df + s**2) / (df + 1)), df + 1)

        expected = integrate.quad(conditional, 0, stats.t.cdf(x, df), epsabs=0, epsrel=1e-10)[0]
        found = log_patterns(f"student_t({df})", 2, np.array([[a], [b], [entry]]))[-1, 0]
        assert found == pytest.approx(np.log(expected), abs=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_limits_and_tau(name):
    predictors = sweep(name, 3, spread=0.7)
    vanishing = np.full((1, predictors.shape[1]), -25.0)
    independent = log_patterns("independent", 3, predictors[:3])
    assert log_patterns(name, 3, np.vstack([predictors[:3], vanishing])) == pytest.approx(independent, abs=1e-7)
    nested = log_patterns(f"nested_{name}(b, c)", 3, np.vstack([predictors, vanishing]))
    assert nested == pytest.approx(log_patterns(name, 3, predictors), abs=1e-7)
    # Kendall's tau is 4 E[C(U, V)] - 1, here summed over a grid.
    edges = special.ndtri(np.linspace(1e-9, 1 - 1e-9, 151))
    for eta in (0.0, 0.8):
        grid = np.array([*np.meshgrid(edges, edges), np.full((151, 151), eta)]).reshape(3, -1)
        cdf = np.exp(likelihood(name, 2)(grid, np.ones((2, 151**2))).value).reshape(151, 151)
        corners = cdf[1:, 1:] + cdf[1:, :-1] + cdf[:-1, 1:] + cdf[:-1, :-1]
        expected = (corners * np.diff(np.diff(cdf, axis=0), axis=1)).sum() - 1
        assert read_copula(name, ["a", "b"]).pairwise(np.array([[eta]]))[1][0, 0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_student_t_tends_to_gaussian(count):
    predictors = sweep("student_t", count, spread=0.7)
    gaussian = np.exp(log_patterns("gaussian", count, predictors))
    assert np.exp(log_patterns("student_t(1e6)", count, predictors)) == pytest.approx(gaussian, abs=1e-5)


@every_copula
def test_simulation_matches_the_probabilities_and_recovers_the_parameters(name, count):
    rng, names = np.random.default_rng(0), list("abc"[:count])
    data = pd.DataFrame({"x": rng.choice([-1.0, 0, 1], 5000)} | {y: rng.integers(0, 2, 5000) for y in names})
    formulas = [f"{y} ~ x" for y in names]
    model = bj.JointBinary(formulas, data, copula=name)
    truth = np.resize([0.2, 0.5, -0.3, 0.4, 0.1, -0.3], len(model._specification.layout))
    truth[2 * count :] = 0.5
    data[names] = model._specification.draw_outcomes(truth, rng)
    cells = data.groupby(["x", *names]).size().rename("n").reset_index()
    log_cells = model._specification.probabilities(cells).log_event({y: cells[y].to_numpy() for y in names})(
        truth[None], slice(None)
    )
    expected = np.exp(log_cells[0]) * cells.groupby("x")["n"].transform("sum")
    assert stats.chi2.sf(((cells["n"] - expected) ** 2 / expected).sum(), len(cells) - 3) > 1e-3
    fit = bj.JointBinary(formulas, cells, copula=name, weights="n").fit()
    table = fit.dependence(level=0.999)
    parameters, taus = model._specification.copula.pairwise(truth[2 * count :, None])
    assert ((table["lower"] < parameters[:, 0]) & (parameters[:, 0] < table["upper"])).all()
    assert list(table["tau"]) == pytest.approx(taus[:, 0], abs=0.08)


@pytest.fixture(scope="module")
def clayton():
    """Marshall and Olkin's frailty construction, with a treatment and an outcome that it affects."""
    rng = np.random.default_rng(4)
    x, z = rng.uniform(-1.5, 1.5, (2, 2500))
    errors = special.ndtri((1 + rng.exponential(size=(3, 2500)) / rng.gamma(1 / 2, size=2500)) ** -0.5)
    a = errors[0] < 0.3 + z
    b, c = errors[1] < np.sin(2 * x) + 0.5 * a - 0.5, errors[2] < x
    return pd.DataFrame({"x": x, "z": z, "a": a, "b": b, "c": c}).astype(float)


def test_compare_finds_the_family_and_vuong_rejects_its_mirror_image(clayton):
    fits = {name: bj.JointBinary(["a ~ z", "c ~ x"], clayton, copula=name).fit() for name in ("joe", "clayton")}
    table = bj.compare(fits, folds=None)
    assert list(table.index) == ["clayton", "joe"]
    assert fits["clayton"].dependence()["tau"].iloc[0] == pytest.approx(0.5, abs=0.05)
    observed = (2 * clayton["a"] + clayton["c"]).astype(int)
    joe, best = (np.log(fit.predict(kind="joint").to_numpy()[clayton.index, observed]) for fit in fits.values())
    assert table.loc["joe", "vuong"] == pytest.approx((joe - best).sum() / (joe - best).std() / 50)
    assert table.loc["joe", "vuong_p_value"] < 0.01


@pytest.mark.parametrize("name", ["clayton", "pair_copula(a, clayton)"])
def test_smooths_selection_varying_dependence_and_effects(clayton, name):
    data = clayton.assign(c=clayton["c"].where(clayton["a"] == 1)) if name == "clayton" else clayton
    options = {"observed_if": {"c": ["a"]}, "dependence": "~ x"} if name == "clayton" else {}
    fit = bj.JointBinary(["a ~ z", "b ~ a + s(x, k=6)", "c ~ x"], data, copula=name, **options).fit()
    latent = np.sin(2 * data["x"]) - 0.5
    truth = (special.ndtr(latent + 0.5) - special.ndtr(latent)).mean()
    effect = fit.ate("a", "b", level=0.99)
    assert effect["lower"] < truth < effect["upper"]
    assert fit.predict(data.head(20), kind="joint").sum(axis=1).to_numpy() == pytest.approx(1)
    assert list(fit.simulate(random_seed=0).mean()) == pytest.approx(list(data[["a", "b", "c"]].mean()), abs=0.04)


def test_nuts_agrees_with_the_fit(clayton):
    model = bj.JointBinary(
        ["a ~ 1", "c ~ 1"], clayton.value_counts(["a", "c"]).reset_index(), copula="gumbel", weights="count"
    )
    with pytest.warns(bj.ConvergenceWarning):
        posterior = model.sample(150, tune=100, chains=1, random_seed=0, progressbar=False)
    found, expected = posterior.dependence().iloc[0], model.fit().dependence().iloc[0]
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=expected["se"] / 2)
    assert found["se"] == pytest.approx(expected["se"], rel=0.3)


def test_the_wrong_sign_names_the_rotation(clayton):
    with pytest.warns(bj.ConvergenceWarning, match="runs to independence.*'gumbel_90' or 'gumbel_270'"):
        fit = bj.JointBinary(["a ~ z", "c ~ x"], clayton.assign(a=1 - clayton["a"]), copula="gumbel").fit()
    assert np.isnan(fit.dependence()["se"].iloc[0])


@pytest.mark.slow
def test_four_equations_have_honest_sandwich_errors():
    matrix, formulas, fits = 0.6 ** abs(np.arange(4)[:, None] - np.arange(4)), [f"{y} ~ x" for y in "abcd"], []
    rng = np.random.default_rng(5)
    for _ in range(60):
        x = rng.integers(0, 2, 1500)
        latent = rng.multivariate_normal(np.zeros(4), matrix, 1500) + x[:, None] - 0.7
        cells = pd.DataFrame(latent > 0, columns=list("abcd")).assign(x=x).value_counts().reset_index()
        fits.append(bj.JointBinary(formulas, cells, weights="count").fit())
    tables = np.array([fit.dependence()[["estimate", "se"]] for fit in fits])
    assert tables[..., 0].mean(axis=0) == pytest.approx([matrix[pair] for pair in combinations(range(4), 2)], abs=0.02)
    assert (tables[..., 0].std(axis=0) / tables[..., 1].mean(axis=0)).mean() == pytest.approx(1, abs=0.15)
    fit = fits[0]
    assert "no AIC" in str(fit.summary())
    assert fit.idata["posterior"].sizes["draw"] == 500
    for missing in (fit.model.sample, fit.to_pymc, fit.simulate, lambda: bj.compare([fit, fit])):
        with pytest.raises(bj.InputError, match="AIC"):
            missing()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("clayton_90", "copula for 3 equations"),
        ("nested_frank", "name the closer pair"),
        ("student_t(0)", "degrees of freedom"),
        ("clayton(2)", "takes nothing"),
        ("pair_copula(b, frank)", "cannot condition on 'b'"),
    ],
)
def test_bad_names(clayton, name, message):
    with pytest.raises(bj.InputError, match=message):
        bj.JointBinary(["a ~ z", "b ~ a + x", "c ~ x"], clayton, copula=name)


@pytest.mark.parametrize("name", ["gaussian", "independent"])
def test_log_odds_give_what_the_compiled_kernels_do_under_the_logit(name):
    point = sweep(name, 3, spread=8)
    signs = np.random.default_rng(3).choice([-1.0, 0, 1], (3, point.shape[1]))
    found = read_copula(name, list("abc")).log_probability(point, signs, 2, EXACT)
    for part, expected in zip(found, likelihood(name, 3, ["logit"] * 3)(point, signs, 2), strict=True):
        np.testing.assert_allclose(part, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["clayton", "student_t"])
def test_large_counts_are_fitted_though_they_start_far_out(name):
    rng = np.random.default_rng(0)
    x, first, noise = rng.normal(size=(3, 300))
    counts = stats.poisson.ppf(special.ndtr(0.6 * first + 0.8 * noise), np.exp(5 + x))
    data = {"x": x, "amount": x + first, "count": counts}
    fit = bj.Joint(["amount ~ x", "count ~ x"], data, families=["gaussian", "poisson"], copula=name).fit()
    assert fit.coefficients().loc["count", "estimate"].tolist() == pytest.approx([5, 1], abs=0.03)
