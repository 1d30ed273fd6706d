"""The kernel of responses of any family, against SciPy's distributions, integration and numerical derivatives."""

from itertools import product

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

from bayesjoint.copulas.base import Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.names import read_copula
from bayesjoint.families.catalogue import MARGINS, read_margin
from bayesjoint.families.observations import Point
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.likelihoods.mixed import mixed_likelihood
from bayesjoint.likelihoods.scores import AT_LEAST, AT_MOST, EXACTLY, UNSEEN
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jit import bound, compiled
from tests.joint_truth import CUTS, FAMILIES, SECONDS, distribution, score
from tests.support import assert_row_derivatives, differences

DISCRETE = ("bernoulli", "ordinal", "poisson", "negative_binomial")


class Rows:
    """Random rows of some margins, as the kernel takes them and as intervals of scores."""

    def __init__(self, names, entries, size=12, seed=0, level=0.5, unseen=0.15, censored=0.2):
        rng = np.random.default_rng(seed)
        self.families = [read_margin(name, None) for name in names]
        self.families = [Ordinal(f.link, (0, 1, 2, 3)) if isinstance(f, Ordinal) else f for f in self.families]
        firsts, seconds, widths, sides, values, self.lower, self.upper = ([] for _ in range(7))
        self.log_density = np.zeros(size)
        for name, family in zip(names, self.families, strict=True):
            predictor = level + 0.7 * rng.normal(size=size)
            second = SECONDS.get(name, 1) * np.exp(0.3 * rng.normal(size=size))
            margin = distribution(name, predictor, second)
            y = margin.ppf(special.ndtr(1.3 * rng.normal(size=size)))
            side = np.where(rng.random(size) < censored, rng.choice([AT_MOST, AT_LEAST], size), EXACTLY)
            side = {"bernoulli": 2 * y - 1, "ordinal": np.full(size, EXACTLY)}.get(name, side)
            side = np.where(rng.random(size) < unseen, UNSEEN, side)
            lower = np.where(np.isin(side, [AT_MOST, UNSEEN]), -np.inf, score(margin, y - (name in DISCRETE)))
            upper = np.where(np.isin(side, [AT_LEAST, UNSEEN]), np.inf, score(margin, y))
            if name not in DISCRETE:
                self.log_density += np.where(side == EXACTLY, margin.logpdf(y) - stats.norm.logpdf(score(margin, y)), 0)
            if name == "ordinal":
                predictor, width = family.around(y, predictor, CUTS)
                widths.append(width)
            seconds += [np.log(second)] * (name in SECONDS)
            values += [y] * (name != "bernoulli")
            for whole, part in zip(
                (firsts, sides, self.lower, self.upper), (predictor, side, lower, upper), strict=True
            ):
                whole.append(part)
        self.entries = np.outer(entries, np.ones(size)) + 0.1 * rng.normal(size=(len(entries), size))
        self.predictors = np.array([*firsts, *self.entries, *seconds, *widths])
        self.response = np.array(sides + values, dtype=float)

    def under_gaussian_copula(self):
        """Condition on the points by linear algebra, and have SciPy integrate the box."""
        found = self.log_density.copy()
        lowers, uppers = np.transpose(self.lower), np.transpose(self.upper)
        for row, (lower, upper) in enumerate(zip(lowers, uppers, strict=True)):
            matrix = np.eye(len(lower))
            matrix[np.triu_indices(len(lower), 1)] = cholesky.correlations(self.entries[:, row])
            matrix += np.triu(matrix, 1).T
            point = lower == upper
            box = ~point & (np.isfinite(lower) | np.isfinite(upper))
            inner = matrix[np.ix_(point, point)]
            slopes = np.linalg.solve(inner, matrix[np.ix_(point, box)]).T
            if point.any():
                found[row] += stats.multivariate_normal(cov=inner).logpdf(lower[point])
            if box.any():
                shift = slopes @ lower[point]
                covariance = matrix[np.ix_(box, box)] - slopes @ matrix[np.ix_(point, box)]
                found[row] += log_box(lower[box] - shift, upper[box] - shift, covariance)
        return found


def log_box(lower, upper, covariance, points=2**15):
    """Separate all the variables (Genz 1992), and average over Sobol's points."""
    factor = np.linalg.cholesky(covariance)
    shares = stats.qmc.Sobol(len(lower), seed=0).random(points).T
    shares, weights = special.betainc(2, 2, shares), (6 * shares * (1 - shares))[:-1].prod(axis=0)
    masses, drawn = weights.copy(), np.zeros(shares.shape)
    for j in range(len(lower)):
        low, high = (special.ndtr((end[j] - factor[j] @ drawn) / factor[j, j]) for end in (lower, upper))
        masses *= high - low
        drawn[j] = special.ndtri(np.clip(low + shares[j] * (high - low), 1e-300, 1 - 1e-16))
    return np.log(masses.sum() / weights.sum())


@pytest.mark.parametrize("name", FAMILIES)
def test_a_margin_alone_and_with_each_other(name):
    alone = Rows([name], [], size=40)
    likelihood = mixed_likelihood(alone.families, Independence(1))
    np.testing.assert_allclose(
        likelihood(alone.predictors, alone.response).value, alone.under_gaussian_copula(), 1e-9, 1e-11
    )
    assert_row_derivatives(likelihood, alone.predictors, alone.response)
    for seed, other in enumerate(FAMILIES):
        rows = Rows([name, other], [0.8 * (-1) ** seed], size=6, seed=seed)
        likelihood = mixed_likelihood(rows.families, Gaussian(2))
        np.testing.assert_allclose(
            likelihood(rows.predictors, rows.response).value, rows.under_gaussian_copula(), 0, 1e-6
        )
        assert_row_derivatives(likelihood, rows.predictors, rows.response, 1e-5)


@pytest.mark.parametrize(
    ("names", "tolerance"),
    [
        (["ordinal", "poisson", "negative_binomial"], 1e-5),
        (["gamma", "bernoulli", "gaussian", "beta"], 1e-4),
        (["poisson", "bernoulli", "lognormal", "ordinal", "bernoulli"], 1e-4),
        (["bernoulli"] * 5, 3e-4),
        (FAMILIES, 1e-3),
        (["bernoulli"] * 8, 1e-2),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
def test_many_margins(names, tolerance):
    entries = np.random.default_rng(1).uniform(-0.3, 0.6, len(names) * (len(names) - 1) // 2)
    rows = Rows(names, entries, size=8 if len(names) < 8 else 4, unseen=0.08)
    likelihood = mixed_likelihood(rows.families, Gaussian(len(names)))
    np.testing.assert_allclose(
        likelihood(rows.predictors, rows.response).value, rows.under_gaussian_copula(), 0, tolerance
    )
    assert_row_derivatives(likelihood, rows.predictors, rows.response, 2e-5)


def test_the_patterns_of_six_binary_responses_add_up_to_one():
    signs = np.array(list(product((-1.0, 1.0), repeat=6))).T
    predictors = np.random.default_rng(0).uniform(-1, 1, (21, 1)).repeat(64, axis=1)
    found = mixed_likelihood([read_margin("bernoulli", "logit")] * 6, Gaussian(6))(predictors, signs).value
    assert np.exp(found).sum() == pytest.approx(1, abs=1e-10)


def test_three_binary_responses_are_as_in_their_own_kernel():
    rows = Rows(["bernoulli"] * 3, [2.0, -1.5, 0.5], size=300, level=1.5)
    families = [read_margin("bernoulli", link) for link in ("logit", "probit", "cloglog")]
    found, expected = (
        build(families, Gaussian(3))(rows.predictors, rows.response, 2)
        for build in (mixed_likelihood, binary_likelihood)
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("level", [4.0, 7.0, 12.0, 21.0])
@pytest.mark.parametrize(
    "names", [["poisson", "negative_binomial"], ["negative_binomial", "poisson", "negative_binomial"]]
)
def test_huge_counts_are_narrow_boxes_that_do_not_cancel(names, level):
    rows = Rows(names, [0.9, -0.5, 0.4][: 2 * len(names) - 3], level=level, unseen=0, censored=0)
    likelihood = mixed_likelihood(rows.families, Gaussian(len(names)))
    found = likelihood(rows.predictors, rows.response, 2)
    np.testing.assert_allclose(found.value, rows.under_gaussian_copula(), 0, 1e-4)
    step = 1e-3 * np.exp(-level / 2)  # A Poisson mean is known so precisely.
    numeric = differences(lambda x: likelihood(x, rows.response, 1).gradient, rows.predictors, step)
    np.testing.assert_allclose(found.hessian, numeric, rtol=1e-3, atol=1e-5 * np.abs(numeric).max())


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_interval_far_from_where_a_strong_correlation_puts_it(sign):
    """Given that the binary score is beyond 3, the count's lies eight standard deviations from its mean."""
    likelihood = mixed_likelihood([read_margin("bernoulli", None), read_margin("poisson", None)], Gaussian(2))
    r, margin = sign * 0.95, stats.poisson(20)
    found = likelihood(np.array([[-3], [np.log(20)], [r / np.sqrt(1 - r * r)]]), np.array([[1.0], [EXACTLY], [20]]))
    expected, _ = integrate.quad(
        lambda z: stats.norm.pdf(z) * special.ndtr((r * z - 3) / np.sqrt(1 - r * r)),
        *score(margin, np.array([19, 20])),
        epsabs=0,
        epsrel=1e-11,
    )
    assert found.value == pytest.approx(np.log(expected), abs=1e-7)


def precise_tails(name, y, predictor, second):
    mean, second, y = mpmath.exp(predictor), mpmath.mpf(second), mpmath.mpf(y)
    if name == "gamma":
        return [
            mpmath.gammainc(second, *ends, regularized=True) for ends in ((0, y * second / mean), (y * second / mean,))
        ]
    if name == "poisson":
        return [mpmath.gammainc(y + 1, *ends, regularized=True) for ends in ((mean,), (0, mean))]
    p, q, x = (second, y + 1, second / (second + mean))
    if name == "beta":
        p, q, x = (second * mean / (1 + mean), second / (1 + mean), y)
    return mpmath.betainc(p, q, 0, x, regularized=True), mpmath.betainc(q, p, 0, 1 - x, regularized=True)


@pytest.mark.parametrize(
    ("name", "y", "predictor", "second"),
    [
        *(("gamma", y, 0.0, shape) for y in (1e-8, 1.0, 90.0) for shape in (0.02, 3.0, 400.0)),
        *(("gamma", y, 0.0, 2e5) for y in (0.99, 1.0001, 1.02)),
        *(("beta", y, -1.0, precision) for y in (1e-9, 0.27, 1 - 1e-6) for precision in (0.05, 6.0, 900.0)),
        *(("poisson", y, predictor, 1) for y in (0, 3, 400) for predictor in (-5.0, 1.0, 6.0)),
        *(("negative_binomial", y, 1.0, size) for y in (0, 5, 23, 300) for size in (0.05, 4.0, 1e4)),
    ],
)
def test_scores_keep_their_digits_in_both_tails(name, y, predictor, second):
    with mpmath.workdps(40):
        below, above = (float(mpmath.log(tail)) for tail in precise_tails(name, y, predictor, second))
    expected = special.ndtri_exp(below) if below < above else -special.ndtri_exp(above)
    found = read_margin(name, None).score(*np.array([[y], [predictor], [np.log(second)]]))
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", ["ordinal", "gaussian", "lognormal", "gamma", "beta", "negative_binomial"])
def test_a_log_density_has_three_derivatives(name):
    kind = MARGINS[name]
    terms = bound(compiled, _terms, log_density=kind.log_density)
    for link, y in product(kind.links, [0.3] if name == "beta" else [1.0, 2.0, 3.0]):
        below, at, above = (np.array(terms(Point(y, 3.0, link.code, 0.8), x)) for x in (0.4 - 1e-5, 0.4, 0.4 + 1e-5))
        np.testing.assert_allclose(at[1:], (above - below)[:3] / 2e-5, rtol=1e-6, atol=1e-8)


log_density = None


def _terms(point, predictor):
    return log_density(point, predictor)


@pytest.mark.parametrize("name", FAMILIES)
def test_quantiles_are_scipys(name):
    family = Rows([name], []).families[0]
    scores, predictor = np.linspace(-5, 5, 41), np.linspace(-1, 4 if name != "beta" else 1, 7)[:, None]
    second = CUTS if name == "ordinal" else np.log([SECONDS.get(name, 1)])
    expected = distribution(name, predictor).ppf(special.ndtr(scores + 0.01))
    np.testing.assert_allclose(family.quantile(scores + 0.01, predictor, second), expected, rtol=1e-7)


def textbook_copula(name, u, v, theta):
    family, _, rotation = name.partition("_")
    if rotation == "90":
        return v - textbook_copula(family, 1 - u, v, theta)
    if rotation == "270":
        return u - textbook_copula(family, u, 1 - v, theta)
    if rotation == "180":
        return u + v - 1 + textbook_copula(family, 1 - u, 1 - v, theta)
    if min(u, v) == 0:
        return mpmath.mpf(0)
    if family == "clayton":
        return (u**-theta + v**-theta - 1) ** (-1 / theta)
    if family == "gumbel":
        return mpmath.exp(-(((-mpmath.log(u)) ** theta + (-mpmath.log(v)) ** theta) ** (1 / theta)))
    if family == "joe":
        return 1 - ((1 - u) ** theta + (1 - v) ** theta - ((1 - u) * (1 - v)) ** theta) ** (1 / theta)
    return -mpmath.log1p(mpmath.expm1(-theta * u) * mpmath.expm1(-theta * v) / mpmath.expm1(-theta)) / theta


PAIRS = [("gaussian", "gamma"), ("poisson", "gaussian"), ("beta", "bernoulli"), ("ordinal", "negative_binomial")]


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        ("clayton", 0.7),
        ("clayton_90", -1),
        ("gumbel", 0.3),
        ("gumbel_270", -2),
        ("joe", 0.5),
        ("joe_180", 1),
        ("frank", -6),
        ("frank", 0),
    ],
)
def test_an_archimedean_copula_is_its_textbook_formula(name, entry):
    """A point is a tiny interval, whose probability is divided by its width on the scale of scores."""
    copula = read_copula(name, ["a", "b"])
    for names in PAIRS:
        rows = Rows(names, [entry], size=14)
        likelihood = mixed_likelihood(rows.families, copula)
        expected = rows.log_density.copy()
        with mpmath.workdps(70):
            tiny = mpmath.mpf(10) ** -15
            for row, theta in enumerate(copula.pairwise(rows.entries)[0][0]):
                ends = [
                    (mpmath.mpf(low[row]), mpmath.mpf(high[row]) + tiny * int(low[row] == high[row]))
                    for low, high in zip(rows.lower, rows.upper, strict=True)
                ]
                corners = product(*([(-1, mpmath.ncdf(low)), (1, mpmath.ncdf(high))] for low, high in ends))
                mass = sum(s * t * textbook_copula(name, u, v, mpmath.mpf(theta)) for (s, u), (t, v) in corners)
                expected[row] += float(mpmath.log(mass / tiny ** sum(high - low < 2 * tiny for low, high in ends)))
        np.testing.assert_allclose(likelihood(rows.predictors, rows.response).value, expected, 0, 1e-8)
        assert_row_derivatives(likelihood, rows.predictors, rows.response, 1e-5)


@pytest.mark.parametrize("names", PAIRS, ids="+".join)
def test_students_copula_is_the_integral_of_its_density(names):
    rows = Rows(names, [0.8], size=8, unseen=0)
    likelihood = mixed_likelihood(rows.families, read_copula("student_t(4)", ["a", "b"]))
    nodes, weights = special.roots_legendre(150)
    shares, weights = special.betainc(3, 3, (1 + nodes) / 2), weights / 2 * stats.beta(3, 3).pdf((1 + nodes) / 2)
    expected = rows.log_density.copy()
    for row, r in enumerate(cholesky.correlations(rows.entries)[0]):
        axes, masses = [], []
        for low, high in zip(np.array(rows.lower)[:, row], np.array(rows.upper)[:, row], strict=True):
            width = special.ndtr(high) - special.ndtr(low)
            axes.append(stats.t(4).ppf(special.ndtr(low) + width * shares))
            masses.append(weights * (width or stats.norm.pdf(low)) / stats.t(4).pdf(axes[-1]))
        density = stats.multivariate_t(shape=[[1, r], [r, 1]], df=4).pdf(
            np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        )
        expected[row] += np.log(masses[0] @ density @ masses[1])
    np.testing.assert_allclose(likelihood(rows.predictors, rows.response).value, expected, 0, 1e-5)
    assert_row_derivatives(likelihood, rows.predictors, rows.response, 1e-5)
