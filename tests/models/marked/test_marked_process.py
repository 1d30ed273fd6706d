from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import bayesjoint as bj
from bayesjoint.datasets.simulated import true_covariance, true_curves
from bayesjoint.specifications.marked.fitting import Penalized, em_step
from bayesjoint.terms.bases.orthonormal import Orthonormal
from tests.support import assert_density_is_pymcs, assert_same_tables, differences, load

COLUMNS = {"subject": "subject", "time": "time", "value": "value", "domain": (0, 1)}
XI = [1e-4, 1e-5, 1e-4, 1e-5]
GRID = np.linspace(0, 1, 1201)


@pytest.fixture(scope="module")
def data():
    return bj.datasets.simulate_marked_process(300, random_seed=0, truth=True)


@pytest.fixture(scope="module")
def fit(data):
    return bj.MarkedProcess(data, **COLUMNS).fit()


@pytest.fixture(scope="module")
def small():
    return bj.MarkedProcess(load("visits").query("subject < 60"), **COLUMNS, components=(1, 2), knots=2)


def cut_short(data, seed=0):
    ends = pd.Series(np.random.default_rng(seed).uniform(0.01, 1.3, data["subject"].max() + 1)).clip(upper=1)
    kept = data[data["time"] <= data["subject"].map(ends)]
    return kept.merge(ends.rename("end").rename_axis("subject").reset_index(), how="right")


def test_the_laplace_likelihood_matches_brute_force_integration():
    frame = cut_short(bj.datasets.simulate_marked_process(40, rate=12, random_seed=1))
    frame = frame.assign(time=5 * frame["time"], end=5 * frame["end"], value=10 * frame["value"])
    fit = bj.MarkedProcess(frame, **COLUMNS | {"domain": (0, 5)}, follow_up="end", components=(1, 1), knots=3).fit()
    axis = np.linspace(-6, 6, 241)
    expected = []
    scores = np.array(list(product(axis, axis))) @ np.linalg.cholesky(fit.score_covariance() + 1e-14 * np.eye(2)).T
    prior = stats.norm.logpdf(list(product(axis, axis))).sum(axis=1) + 2 * np.log(axis[1] - axis[0])
    for _, rows in frame.groupby("subject"):
        seen = rows.dropna()
        whole = fit.curves(np.linspace(0, rows["end"].iloc[0], 61))
        at = fit.curves(seen["time"])
        u = scores[:, :1]
        v = scores[:, 1:]
        rates = np.exp(whole["log_intensity"].to_numpy() + u * whole["intensity_pc1"].to_numpy())
        terms = (at["log_intensity"].to_numpy() + u * at["intensity_pc1"].to_numpy()).sum(axis=1)
        terms += stats.norm.logpdf(
            seen["value"].to_numpy(), at["mean"].to_numpy() + v * at["value_pc1"].to_numpy(), fit.noise_sd
        ).sum(axis=1)
        terms -= integrate.simpson(rates, x=whole.index) + special.gammaln(len(seen) + 1)
        expected.append(special.logsumexp(terms + prior))
    assert frame["time"].isna().any()
    np.testing.assert_allclose(
        fit.model._specification.pointwise(fit._fitted.estimate.coefficients[None])[0], expected, atol=3e-3
    )


def test_the_gradient_matches_a_numerical_one(data):
    model = bj.MarkedProcess(
        cut_short(data.query("subject < 30")), **COLUMNS, follow_up="end", components=(3, 2), knots=2
    )
    point = 0.3 * np.random.default_rng(0).normal(size=len(model._specification.layout))
    objective = Penalized(model._specification.loglik, np.arange(1.0, 5))
    np.testing.assert_allclose(objective(point)[1], differences(lambda x: np.array(objective(x)[0]), point), atol=1e-4)


def test_a_subject_does_not_depend_on_its_neighbours(fit):
    process = fit.model._specification.loglik
    vectors = np.vstack([fit._fitted.draws.vectors[:2], np.full(len(process.parameters), np.nan)])
    predictors = vectors[np.repeat([0, 2, 1, 0], [270, 2, 1, 27])].T
    together = process.likelihood(predictors, process.response, 1)
    alone = [process.likelihood(predictors[:, [n]], process.response[:, [n]], 1) for n in range(300)]
    np.testing.assert_allclose(together.value, np.hstack([rows.value for rows in alone]), rtol=1e-12)
    np.testing.assert_allclose(together.gradient, np.hstack([rows.gradient for rows in alone]), atol=1e-9)
    assert list(np.flatnonzero(~np.isfinite(together.value))) == [270, 271]
    np.testing.assert_array_equal(process.design(vectors[0]), predictors[:, [0] * 300])


def test_em_climbs_and_stays_near_the_maximum(fit):
    objective = Penalized(fit.model._specification.loglik, fit._fitted.estimate.smoothing_parameters)
    mode = fit._fitted.estimate.coefficients
    point = mode + 0.03 * np.random.default_rng(0).normal(size=len(mode))
    shortfalls = []
    for _ in range(41):
        shortfalls.append(objective(mode)[0] - objective(point)[0])
        point = em_step(objective.process, point, objective.smoothing)
    assert (np.diff(shortfalls[:6]) < 0).all()
    # Its E-step takes modes for means, so its fixed point is near the Laplace maximum and not on it.
    assert shortfalls[-1] < 0.05 * shortfalls[0]


def test_the_design_is_recovered_with_orthonormal_components(fit, data):
    found = fit.curves(GRID)
    assert fit.converged
    published = np.array([0.063, 0.136, 0.175, 0.279, 0.062, 0.068])  # The supplement's RMSEs at n = 200, r = 30.
    assert (((found - true_curves(GRID, 30)) ** 2).mean() ** 0.5 < 1.5 * published).all()
    for name in ("intensity_pc", "value_pc"):
        values = found.filter(like=name).to_numpy()
        np.testing.assert_allclose(
            integrate.simpson(values[:, :, None] * values[:, None], x=GRID, axis=0), np.eye(2), atol=1e-8
        )
    np.testing.assert_allclose(fit.score_covariance(), true_covariance(), atol=0.04)
    assert fit.score_covariance().loc["u1", "u2"] == pytest.approx(0, abs=1e-12)
    assert fit.noise_sd == pytest.approx(0.3, abs=0.01)
    cross = fit.cross_correlations()
    assert (abs(cross["estimate"] - [0.7, 0, 0, 0.7]) < 3 * cross["se"]).all()
    truth = data.groupby("subject")[["u1", "u2", "v1", "v2"]].first()
    assert (fit.scores().corrwith(truth) > [0.8, 0.7, 0.97, 0.95]).all()


def test_the_penalty_is_the_papers_in_any_units(small):
    first = small.fit(XI)
    frame = load("visits").query("subject < 60")
    curves = first.curves(GRID)
    roughness = (curves.diff().diff() ** 2).sum() * (len(GRID) - 1) ** 3
    penalty = np.dot(roughness, [XI[0], XI[2], XI[1], XI[3], XI[3]])
    assert (first.loglik - first._fitted.estimate.penalized_loglik) / 60 == pytest.approx(penalty, rel=0.01)
    rescaled = small.rebuilt(
        frame.assign(time=1990 + 20 * frame["time"], value=1e4 * frame["value"]).iloc[::-1], domain=(1990, 2010)
    )
    assert_same_tables(rescaled.fit().cross_correlations(), small.fit().cross_correlations(), 2e-3)


def test_follow_up_and_empty_subjects_count(data):
    frame = cut_short(data)
    fit = bj.MarkedProcess(frame, **COLUMNS, follow_up="end").fit()
    assert abs(fit.curves(GRID) - true_curves(GRID, 30))["log_intensity"].mean() < 0.08
    blank = {"subject": [-1, -2], "time": np.nan, "value": np.nan, "end": [0.0, 1.0]}
    assert list(fit.scores(blank).loc[-1]) == [0] * 4
    assert fit.scores(blank).loc[-2, "u1"] < -0.5


def test_a_new_subject_is_predicted_from_times_and_values(fit, data):
    rows = data[data["subject"] == 7].assign(subject="new")
    table = fit.predict(rows, points=[0.3, 0.6], interval=True)
    curves = fit.curves([0.3, 0.6])
    scores = fit.scores().loc[7]
    expected = curves["mean"] + curves[["value_pc1", "value_pc2"]] @ scores[2:].to_numpy()
    np.testing.assert_allclose(table.loc["new", ("value", "estimate")], expected)
    expected = np.exp(curves["log_intensity"] + curves[["intensity_pc1", "intensity_pc2"]] @ scores[:2].to_numpy())
    np.testing.assert_allclose(table.loc["new", ("intensity", "estimate")], expected)
    assert (table["value", "se"] < 0.2).all()


def test_the_three_kinds_of_interval_are_alike_with_many_subjects(fit, small):
    observed = fit.cross_covariances()["se"]
    resampled = fit.bootstrap(40).cross_covariances()["se"]
    np.testing.assert_allclose(resampled, observed, rtol=0.45)
    np.testing.assert_allclose(fit.cross_covariances(information="scores")["se"], observed, rtol=0.45)
    with pytest.warns(bj.DataWarning, match="far too wide"):
        small.fit().cross_covariances(information="scores")


def test_cross_validation_over_subjects_finds_the_components(data):
    model = bj.MarkedProcess(data.query("subject < 120"), **COLUMNS, knots=3)
    table = bj.compare({str(n): model.rebuilt(components=n).fit(XI) for n in [(1, 1), (1, 2), (2, 2)]}, folds=3)
    assert table["cv_loglik"].idxmax() == "(2, 2)"


def test_a_rectangle_has_the_thin_plate_penalty_and_is_recovered():
    basis = Orthonormal.on(np.array([[0.0, 2], [0, 1]]), 1)
    nodes, weights = basis.quadrature()
    coefficients = basis(nodes).T @ (weights * (nodes[:, 0] ** 2 + 3 * nodes[:, 0] * nodes[:, 1])) / 2
    assert coefficients**2 @ basis.roughness == pytest.approx(2 * (2**2 + 2 * 3**2))
    rng = np.random.default_rng(0)
    u, v = rng.multivariate_normal([0, 0], [[0.16, 0.16], [0.16, 0.25]], 120).T
    owners = np.arange(120).repeat(rng.poisson(20 * np.exp(u)))
    frame = pd.DataFrame({"id": owners, "x": 2 * rng.random(len(owners)), "y": rng.random(len(owners))})
    frame["z"] = np.sin(2 * frame["x"]) * frame["y"] + v[owners] * 2 * frame["y"] + 0.2 * rng.normal(size=len(owners))
    fit = bj.MarkedProcess(
        frame, subject="id", time=("x", "y"), value="z", domain=[(0, 2), (0, 1)], components=(1, 1), knots=1
    ).fit()
    assert fit.cross_correlations()["estimate"].iloc[0] == pytest.approx(0.8, abs=0.12)
    found = fit.curves([[0.8, 0.2], [0.8, 0.9]])
    np.testing.assert_allclose(found["value_pc1"], np.sqrt(1.5) * np.array([0.2, 0.9]), atol=0.05)
    assert fit.plot_components().axes[0].get_title() == "log_intensity"
    assert fit.plot_trajectories([3]).axes[0].get_title() == "id 3"


def test_it_converges_on_the_auctions():
    fit = bj.MarkedProcess(load("auctions"), subject="auction", time="day", value="bid", domain=(0, 7)).fit()
    assert fit.converged
    assert fit.cross_correlations()["estimate"].abs().max() > 0.5


def test_simulated_subjects_resemble_the_fitted_ones(fit, data):
    drawn = fit.simulate(1500, random_seed=0)
    assert len(drawn) / 1500 == pytest.approx(len(data) / 300, rel=0.03)
    assert stats.ks_2samp(drawn["time"].dropna(), data["time"].dropna()).statistic < 0.02
    assert drawn["value"].std() == pytest.approx(data["value"].std(), rel=0.03)


def test_pymc_has_the_same_mode_and_density(small):
    assert_density_is_pymcs(small)
    fit = small.fit()
    model = fit.to_pymc()
    slope = model.compile_fn(model.dlogp(jacobian=False), mode="FAST_COMPILE")

    def steepest(vector):
        groups = [
            g.unpenalized() if hasattr(g, "sd_names") and "comp" in g.name else g
            for g in fit._fitted.specification.blocks[0].inner
        ]
        values = {x.name: x.values[0] for g in groups for x in g.variables(vector[None], fit._fitted.smoothing_draws)}
        return np.abs(slope(pm.initial_point.make_initial_point_fn(model=model, overrides=values)(0))).max()

    assert steepest(fit._fitted.estimate.coefficients) < 1e-3 < 1 < steepest(fit._fitted.draws.vectors[0])


@pytest.mark.filterwarnings("ignore:R-hat|The effective sample size", "ignore::UserWarning:arviz")
@pytest.mark.slow
def test_nuts_gives_identified_draws_near_the_fit(small):
    posterior = small.sample(250, tune=250, chains=2, random_seed=0, progressbar=False)
    fit = small.fit()
    for table in ("coefficients", "cross_correlations"):
        drawn = getattr(posterior, table)()
        mode = getattr(fit, table)()
        assert (abs(drawn["estimate"] - mode["estimate"]) < 1.2 * drawn["se"]).all()
    idata = posterior.to_idata(predictive=True)
    components = idata["posterior"]["value_components"].to_numpy()
    np.testing.assert_allclose(components @ components.mT, np.broadcast_to(np.eye(2), (2, 250, 2, 2)), atol=1e-8)
    assert idata["log_likelihood"]["outcomes"].shape == (2, 250, 60)
    assert az.loo(idata).elpd == pytest.approx(-fit.aic / 2, abs=8)
    assert "NUTS" in str(posterior.summary())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"domain": (0, 0.5)}, "'time' is outside the domain from 0 to 0.5"),
        ({"end": 0.9}, {"follow_up": "end"}, "'time' is after 'end'"),
        ({"end": lambda d: 1 + d["time"]}, {"follow_up": "end"}, "'end' differs within a subject"),
        ({}, {"components": (10, 2)}, "10 components are more than the 9 basis functions"),
        ({"subject": lambda d: d["subject"] % 5}, {}, "5 subjects have observations, and 4 scores need 10"),
        ({"value": lambda d: d["value"].mask(d.index == 3)}, {}, "a time or a value is missing in row 3"),
        ({}, {"domain": (1, 0)}, "start < end"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.MarkedProcess(load("visits").assign(**change), **COLUMNS | options)
