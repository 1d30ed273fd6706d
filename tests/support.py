"""Data and independent calculations that several test files use."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.bayes.sampling import posterior_density

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
OUTSIDE = Path(os.environ.get("BAYESJOINT_REFERENCE_DATA", ROOT.parent / "shared" / "reference" / "data"))


def load(name):
    if name in bj.datasets.names():
        return bj.datasets.load(name)
    for folder in (REFERENCE / "data", OUTSIDE):
        if (folder / f"{name}.csv").exists():
            return pd.read_csv(folder / f"{name}.csv")
    return pytest.skip(f"{name}.csv is not distributed with the project")


def grid_neighbors():
    return json.loads((REFERENCE / "data" / "spatial_neighbors.json").read_text())


def grid_polygons(side=5):
    def square(i, j):
        ring = [[i, j], [i + 1, j], [i + 1, j + 1], [i, j + 1], [i, j]]
        return {"type": "Feature", "id": f"r{i}_{j}", "geometry": {"type": "Polygon", "coordinates": [ring]}}

    return {"type": "FeatureCollection", "features": [square(i, j) for i in range(side) for j in range(side)]}


def differences(function, point, step=1e-5):
    """Central differences along the first axis of the point, stacked on a new first axis."""
    shifts = step * np.eye(len(point)).reshape(len(point), len(point), *[1] * (point.ndim - 1))
    return np.array([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts])


def assert_row_derivatives(likelihood, predictors, response, tolerance=2e-6):
    _, gradient, hessian = likelihood(predictors, response, order=2)
    numeric_gradient = differences(lambda x: likelihood(x, response).value, predictors)
    numeric_hessian = differences(lambda x: likelihood(x, response, order=1).gradient, predictors)
    np.testing.assert_allclose(gradient, numeric_gradient, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(hessian, numeric_hessian, rtol=10 * tolerance, atol=10 * tolerance)


def assert_objective_derivatives(objective, point, tolerance=1e-5):
    found = objective(point)
    gradient = differences(lambda x: np.array(objective(x).value), point)
    hessian = differences(lambda x: objective(x).gradient, point)
    np.testing.assert_allclose(found.gradient, gradient, atol=tolerance * (1 + np.abs(gradient).max()))
    np.testing.assert_allclose(found.hessian, hessian, atol=tolerance * (1 + np.abs(hessian).max()))


def assert_same_tables(first, second, tolerance=1e-6):
    np.testing.assert_allclose(first.to_numpy(float), second.to_numpy(float), rtol=tolerance, atol=tolerance)


def assert_density_is_pymcs(model, smoothing=None):
    """The sampler's density must be the PyMC model's, times the Jacobian between their coordinates and a constant."""
    import pytensor
    from pytensor.graph import graph_replace

    from bayesjoint.bayes.graph import pymc_model

    specification = model._specification.as_sampled(smoothing)
    mode = specification.posterior_mode()
    density = posterior_density(specification, mode)
    model = pymc_model(specification, mode)
    both = [model.logp(model.basic_RVs), model.logp()]  # The sum of the variables' own terms, and the fused node.
    logps = model.compile_fn(both, inputs=model.value_vars, mode="FAST_COMPILE")
    given = {variable: variable.type() for variable in model.free_RVs}
    unconstrained = [
        rv if (transform := model.rvs_to_transforms[rv]) is None else transform.forward(rv, *rv.owner.inputs)
        for rv in given
    ]
    unconstrain = pytensor.function(list(given.values()), graph_replace(unconstrained, given), mode="FAST_COMPILE")

    def their_point(point):
        vector, log_sds = np.split(density.state(point)[None], [density.effects.stop], axis=1)
        blocks = specification.prior_blocks
        named = {x.name: x.values[0] for block in blocks for x in block.variables(vector, np.exp(-2 * log_sds))}
        return unconstrain(*(named[variable.name] for variable in given))

    def slopes(function, point):  # Richardson's extrapolation.
        return (4 * differences(function, point, 5e-4) - differences(function, point, 1e-3)) / 3

    gaps = []
    for point in np.random.default_rng(0).normal(size=(3, len(density))):
        value, gradient = density(point)
        np.testing.assert_allclose(gradient, slopes(lambda x: density(x)[0], point), rtol=1e-7, atol=1e-7)
        jacobian = slopes(lambda x: np.concatenate(their_point(x), axis=None), point)
        values = {variable.name: x for variable, x in zip(model.value_vars, their_point(point), strict=True)}
        logp, fused = logps(values)
        assert fused == pytest.approx(logp, rel=0, abs=1e-7)
        gaps.append(value - logp - np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-7)


def assert_find_map_lands_on(fit, tolerance=0.005):
    """Start from PyMC's own initial point, and compare in standard errors."""
    import pymc as pm

    options = {
        "return_inferencedata": False,
        "progressbar": False,
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`find_MAP` will")
        found = pm.find_MAP(model=fit.to_pymc(), ftol=1e-14, gtol=1e-8, **options)
    mode, smoothing = fit._fitted.estimate.coefficients[None], fit._fitted.smoothing_draws
    for group in fit._fitted.specification.blocks:
        for at_mode, drawn in zip(
            group.variables(mode, smoothing[:1]), group.variables(fit._fitted.draws.vectors, smoothing), strict=True
        ):
            gap = np.abs(found[at_mode.name] - at_mode.values[0]) / drawn.values.std(axis=0)
            assert gap.max() < tolerance, at_mode.name


def simulated_levels(rows, levels, regions, seed=0):
    """Draw a treatment and outcomes of several kinds, with effects of a factor ``h`` and of some ``regions``."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=(3, rows))
    h = rng.permutation(np.arange(rows) % levels)
    place = rng.integers(len(regions), size=rows)
    first, second = (
        rng.normal(0, 0.4, (2, levels))[:, h] + rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], rows).T
    )
    field = 0.4 * np.sin(5 * place / len(regions))
    d = 1 * (0.2 + 0.8 * z + 0.3 * x + field + first > 0)
    latent = -0.3 + 0.5 * d + 0.4 * np.sin(2 * x) - field + second
    outcomes = {"d": d, "y": 1 * (latent > 0), "amount": 100 * latent, "grade": np.digitize(latent, [-0.5, 0.5])}
    outcomes |= {"time": np.exp(latent), "event": rng.binomial(1, 0.8, rows)}
    return pd.DataFrame(outcomes | {"x": x, "z": z, "w": w, "h": h, "region": np.array(regions)[place]})
