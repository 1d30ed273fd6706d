"""The marginal likelihoods against brute force, and the methods against each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesjoint as bj
from bayesjoint.estimation import laplace
from bayesjoint.estimation.importance import Scorer
from bayesjoint.estimation.integrators.catalogue import INTEGRATORS
from bayesjoint.estimation.integrators.cross_entropy import geweke_p_value
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.estimation.integrators.quadrature import Quadrature
from tests.support import differences, load

#: Random weights exercise the arithmetic, and rightly look like a survey's.
pytestmark = pytest.mark.filterwarnings("ignore:.*look like survey weights")
INVERSE_LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf, "log": np.exp}
FAMILIES = [
    {"family": "binomial", "trials": "n", "link": "logit"},
    {"family": "binomial", "trials": "n", "link": "probit"},
    {"family": "binomial", "trials": "n", "link": "cloglog"},
    {"family": "poisson", "link": "log"},
]


def small(rows=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(1, 1, rows), "z": rng.normal(size=rows), "n": 4, "y": rng.binomial(4, 0.4, rows)}
    )
    data = data.assign(a=rng.integers(5, size=rows), c=rng.integers(4, size=rows), w=rng.uniform(0.5, 2, rows))
    return data.assign(b=data["a"] * 3 + rng.integers(3, size=rows))


def somewhere(model):
    return np.random.default_rng(1).uniform(0.2, 0.6, len(model._specification.layout))


def log_density(options, data, predictor):
    mean = INVERSE_LINKS[options["link"]](predictor)
    if options["family"] == "poisson":
        return stats.poisson.logpmf(data["y"].to_numpy(), mean)
    return stats.binom.logpmf(data["y"].to_numpy(), 4, mean)


@pytest.mark.parametrize("options", FAMILIES, ids=lambda options: options["link"])
def test_vector_quadrature_and_importance_sampling_match_a_fine_grid(options):
    data = small()
    model = bj.Multilevel("y ~ z + (1 + x | a)", data, weights="w", **options)
    point, axis = somewhere(model), np.linspace(-9, 9, 241)
    covariance, grid = model._specification.blocks[-1], np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    effects = grid @ covariance.factor(point[covariance.positions, None])[..., 0].T
    predictors = model._specification.loglik.design(point)[0] + effects[:, :1] + effects[:, 1:] * data["x"].to_numpy()
    terms = log_density(options, data, predictors) * data["w"].to_numpy()
    prior = stats.norm.logpdf(grid).sum(axis=1) + 2 * np.log(axis[1] - axis[0])
    expected = sum(special.logsumexp(terms[:, data["a"] == a].sum(axis=1) + prior) for a in range(5))
    assert Quadrature(model._specification.marginal(), 41)(point)[0] == pytest.approx(expected, abs=1e-6)
    sampled = Scorer(model._specification.marginal(), np.random.default_rng(0)).marginal(
        point[None], point + 0.02, 4000
    )
    assert sampled[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("options", FAMILIES, ids=lambda options: options["link"])
def test_scores_stay_negative_for_absurd_candidates(options):
    model = bj.Multilevel("y ~ z + (1 | a)", small(), **options)
    candidates = np.random.default_rng(0).normal(size=(50, 3)) * np.logspace(1, 6, 50)[:, None]
    assert (Scorer(model._specification.marginal(), np.random.default_rng(0)).single_draw(candidates) < 0).all()


def test_three_level_importance_sampling_matches_nested_grids():
    data, axis = small(), np.linspace(-6, 6, 121)
    model = bj.Multilevel("y ~ z + (1 | a) + (1 | b)", data, **FAMILIES[0])
    point, prior = somewhere(model), stats.norm.logpdf(axis) + np.log(axis[1] - axis[0])
    predictors = (
        model._specification.loglik.design(point)[0] + point[2] * axis[:, None, None] + point[3] * axis[:, None]
    )
    terms, expected = log_density(FAMILIES[0], data, predictors), 0
    for _, rows in data.groupby("a"):
        inner = [special.logsumexp(terms[..., data["b"] == b].sum(axis=2) + prior, axis=1) for b in rows["b"].unique()]
        expected += special.logsumexp(sum(inner) + prior)
    sampled = Scorer(model._specification.marginal(), np.random.default_rng(0)).marginal(point[None], point, 400)
    assert sampled[0] == pytest.approx(expected, abs=0.02)


def test_laplace_matches_the_dense_formula():
    data = small()
    model = bj.Multilevel("y ~ z + (1 + x | a) + (1 | b) + (1 + z || c)", data, family="poisson")
    point, blocks = somewhere(model), []
    for covariance, codes, matrix in zip(
        model._specification.blocks[-3:],
        model._specification.loglik.codes,
        model._specification.loglik.matrices,
        strict=True,
    ):
        loadings = matrix @ covariance.factor(point[covariance.positions, None])[..., 0]
        blocks += [(codes[:, None] == np.arange(codes.max() + 1)) * column[:, None] for column in loadings.T]
    dense, fixed = np.hstack(blocks), model._specification.loglik.design(point)[0]
    top = optimize.minimize(
        lambda u: u @ u / 2 - log_density(FAMILIES[3], data, fixed + dense @ u).sum(),
        np.zeros(dense.shape[1]),
        jac=lambda u: u - dense.T @ (data["y"].to_numpy() - np.exp(fixed + dense @ u)),
    )
    curvature = np.eye(len(top.x)) + dense.T * np.exp(fixed + dense @ top.x) @ dense
    assert model._specification.marginal()(point)[0] == pytest.approx(
        -top.fun - np.linalg.slogdet(curvature)[1] / 2, abs=1e-4
    )


@pytest.mark.parametrize("options", FAMILIES, ids=lambda options: options["link"])
@pytest.mark.parametrize(
    ("groups", "nodes"),
    [
        ("(1 + x + z | a)", 3),
        ("(1 | a) + (0 + x | a)", 2),
        ("(1 + x | a/b)", 1),
        ("homdiag(1 + x | b) + (1 + z | c) + (1 | a)", 1),
        ("(1 | row) + (1 | pair)", 1),
    ],
)
def test_gradients_match_numerical_ones(options, groups, nodes):
    data = small(300).assign(row=np.arange(300) % 90, pair=np.arange(300) % 77)
    model = bj.Multilevel(f"y ~ z + offset(x / 9) + {groups}", data, weights="w", **options)
    marginal, point = model._specification.marginal(), somewhere(model)
    marginal = Quadrature(marginal, nodes) if nodes > 1 else marginal
    np.testing.assert_allclose(marginal(point)[1], differences(lambda x: np.array(marginal(x)[0]), point), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("cbpp", "incidence ~ C(period) + (1 | herd)", {"family": "binomial", "trials": "size"}),
        ("contraception", "use ~ age + urban + (1 + urban | district)", {"family": "bernoulli"}),
    ],
)
def test_cross_entropy_comes_within_a_quarter_of_a_standard_error_of_quadrature(name, formula, options):
    model = bj.Multilevel(formula, load(name), **options)
    found, exact = model.fit(method="cross_entropy"), model.fit(method="quadrature")
    for table in ("coefficients", "group_sd", "group_correlations"):
        ours, theirs = getattr(found, table)(), getattr(exact, table)()
        assert (abs(ours["estimate"] - theirs["estimate"]) < theirs["se"] / 4).all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.15)
    assert found.trace["geweke_p"].iloc[-1] > 0.05
    assert found.loglik == pytest.approx(exact.loglik, abs=0.05)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.slow
def test_cross_entropy_for_three_levels_is_near_laplace_where_that_is_good():
    model = bj.Multilevel("TICKS ~ C(YEAR) + HEIGHT + (1 | LOCATION/BROOD)", load("grouseticks"), family="poisson")
    found, laplace = model.fit(method="cross_entropy", cross_entropy={"candidates": 400, "rarity": 0.08}), model.fit()
    for table in ("coefficients", "group_sd"):
        assert (
            abs(getattr(found, table)() - getattr(laplace, table)())["estimate"] < getattr(laplace, table)()["se"] / 3
        ).all()


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_the_published_score_is_seeded_and_falls_short_of_the_maximum():
    model = bj.Multilevel("TICKS ~ HEIGHT + (1 | BROOD)", load("grouseticks"), family="poisson")
    options = {"method": "cross_entropy", "cross_entropy": {"score": "single_draw"}}
    first, again, other = (model.fit(**options, random_seed=seed) for seed in (1, 1, 2))
    assert first.loglik == again.loglik != other.loglik
    assert first.loglik < model.fit(method="quadrature").loglik - 10


def test_a_search_that_is_cut_short_says_so():
    model = bj.Multilevel("y ~ z + (1 | a)", small(), family="poisson")
    with pytest.warns(bj.ConvergenceWarning, match="stopped before"):
        assert not model.fit(
            method="cross_entropy", cross_entropy={"max_iterations": 5, "schedule": "rubinstein"}
        ).converged


def test_another_integrator_needs_only_its_marginal_and_a_name(monkeypatch):
    class ThreeNodes(LaplaceIntegrator):
        def marginal(self, loglik, blocks):
            return Quadrature(super().marginal(loglik, blocks), 3)

    monkeypatch.setitem(INTEGRATORS, "three_nodes", ThreeNodes)
    model = bj.Multilevel("incidence ~ C(period) + (1 | herd)", load("cbpp"), family="binomial", trials="size")
    assert str(model.fit(method="three_nodes").summary()) == str(model.fit(method="quadrature", nodes=3).summary())


def test_geweke_tells_a_trend_from_noise():
    noise = np.random.default_rng(0).normal(size=(200, 100))
    assert np.mean([geweke_p_value(series) < 0.05 for series in noise]) < 0.12
    assert geweke_p_value(noise[0] + np.linspace(0, 4, 100)) < 0.001


@pytest.mark.parametrize("formula", ["y ~ z + (1 + x | b)", "y ~ z + (1 | a) + (1 | b)"])
def test_the_likelihood_in_parts_and_on_several_threads_is_the_whole(formula, monkeypatch):
    model = bj.Multilevel(formula, small(200), family="poisson")
    point = somewhere(model)
    nearby = point + 1e-3 * np.eye(len(point))
    whole = model._specification.marginal()
    monkeypatch.setattr(laplace, "_FEWEST_IN_PARALLEL", 0)
    assert not whole.parts
    monkeypatch.setattr(laplace, "_PART_ROWS", 60)
    parted = model._specification.marginal()
    assert len(parted.parts) > 2
    np.testing.assert_allclose(np.append(*parted(point)), np.append(*whole(point)), atol=1e-6)
    np.testing.assert_allclose(parted.gradients(nearby), [whole(each)[1] for each in nearby], atol=1e-6)
    if whole.single_factor:
        np.testing.assert_allclose(*(np.append(*Quadrature(each, 5)(point)) for each in (parted, whole)), atol=1e-6)
