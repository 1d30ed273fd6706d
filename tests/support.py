"""Data and independent calculations that several test files use."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesjoint as bj
from bayesjoint.bayes import posteriors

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


def assert_density_is_pymcs(model):
    """The density that nutpie samples must be the PyMC model's, up to a constant."""
    from bayesjoint.bayes.graph import build_graph
    from bayesjoint.bayes.pymc_sampling import whitened_model

    specification = model._specification.as_sampled(None)
    mode = specification.posterior_mode()
    density = posteriors.density(specification, mode)
    theirs = whitened_model(build_graph(specification, mode), density.whitening)
    evaluate = theirs.compile_fn([theirs.logp(), theirs.dlogp()], mode="FAST_COMPILE")
    gaps = []
    for point in np.random.default_rng(0).normal(size=(3, len(density.whitening))):
        (value, gradient), (their_value, their_gradient) = density(point), evaluate({"whitened": point})
        np.testing.assert_allclose(gradient, their_gradient, rtol=1e-7, atol=1e-7)
        gaps.append(value - their_value)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-7)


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


def assert_coordinates_hold_one_posterior(model, smoothing=None):
    """nutpie's own coordinates must differ from the PyMC model's by their Jacobian alone."""
    specification = model._specification.as_sampled(smoothing)
    mode = specification.posterior_mode()
    densities = posteriors.density(specification, mode), posteriors.nutpie_density(specification, mode)
    size, rng = len(densities[0].whitening), np.random.default_rng(0)
    steps = 1e-5 * np.eye(size)

    def of_state(density, point):
        jacobian = np.array([density.state(point + step) - density.state(point - step) for step in steps])
        return density(point)[0] - np.log(np.linalg.svdvals(jacobian)).sum()

    gaps = []
    for point in rng.normal(size=(3, size)):
        state = densities[1].state(point)
        same = optimize.least_squares(lambda x, state=state: densities[0].state(x) - state, point, xtol=1e-14).x
        gaps.append(of_state(densities[1], point) - of_state(densities[0], same))
        numerical = [(densities[1](point + step)[0] - densities[1](point - step)[0]) / 2e-5 for step in steps]
        np.testing.assert_allclose(densities[1](point)[1], numerical, atol=1e-5)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-5)
