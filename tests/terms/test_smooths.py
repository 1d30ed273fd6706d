import json

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.data.neighbors import read_neighbors
from bayesjoint.terms.bases.thin_plate import _radial, _radial_times
from bayesjoint.terms.blocks import Dense, Indexed, cross
from tests.support import REFERENCE, assert_same_tables, grid_neighbors, grid_polygons, load

MGCV = json.loads((REFERENCE / "mgcv_smooths.json").read_text())
TERMS = [
    "s(z1)",
    "s(z1, z2, k=12)",
    "s(z1, bs='cr')",
    "s(z1, bs='ps')",
    "te(z1, z2)",
    "s(z1) + te(z1, z2, k=3)",
    "s(z1, by=z2)",
    "v1 + s(z1, by=v1)",
    "C(v1) + s(z1) + s(z1, by=C(v1))",
    "s(clinic, bs='re') + s(clinic, bs='re', by=z1)",
    "s(region, bs='mrf')",
    "s(region, bs='mrf', k=8)",
    "s(scale(z1)) + offset(log(1 + z2))",
    "clinic + poly(z1, 2) + bs(z2, df=4):v1 + I(z2 > 0.5)",
]


@pytest.fixture(scope="module")
def spatial():
    return load("spatial").head(900)


def fit(right_side, data, neighbors=None, smoothing=None):
    neighbors = {"region": neighbors or grid_neighbors()}
    return bj.JointBinary(f"y2 ~ {right_side}", data, links="logit", neighbors=neighbors).fit(smoothing)


@pytest.mark.parametrize("formula", MGCV)
def test_further_terms_and_p_values_match_mgcv(formula, spatial):
    found, expected = bj.JointBinary(formula, spatial, links="logit").fit("reml"), MGCV[formula]
    link = found.predict(spatial.head(10), "link", interval=True).droplevel(0, axis=1)
    assert np.abs((link["estimate"] - expected["estimate"]) / expected["se"]).max() < 0.1
    np.testing.assert_allclose(link["se"], expected["se"], rtol=0.04)
    np.testing.assert_allclose(found.smooths()["edf"], expected["edf"], rtol=0.04, atol=0.01)
    # mgcv's p-values have an absolute error of about 2e-5.
    np.testing.assert_allclose(found.smooths()["p_value"], expected["p_value"], rtol=0.15, atol=3e-5)


@pytest.mark.parametrize("right_side", TERMS)
def test_a_row_predicts_the_same_alone_as_in_a_batch(right_side, spatial):
    found = fit(right_side, spatial)
    assert found.converged
    batch = found.predict(kind="link")
    np.testing.assert_allclose(
        batch["y2"], found.model._specification.loglik.design(found._fitted.estimate.coefficients)[0], atol=1e-9
    )
    alone = pd.concat([found.predict(spatial.iloc[[row]], "link") for row in (0, 17, 500)])
    assert_same_tables(alone, batch.iloc[[0, 17, 500]], 1e-10)


@pytest.mark.parametrize("right_side", ["z1 * z2", "s(z1) + z2", "s(z1, bs='cr')", "s(z1, bs='ps')", "te(z1, z2)"])
def test_units_change_nothing(right_side, spatial):
    rescaled = spatial.assign(z1=spatial["z1"] * 1e7 + 1e9, z2=spatial["z2"] * 1e-6)
    first, second = fit(right_side, spatial), fit(right_side, rescaled)
    assert_same_tables(first.predict(interval=True), second.predict(interval=True), 5e-3)
    assert_same_tables(first.predict(), second.predict(), 1e-6)
    assert first.edf == pytest.approx(second.edf, abs=1e-4)


def test_a_coefficient_scales_inversely_with_its_unit(spatial):
    first, second = fit("z1 + v1", spatial), fit("z1 + v1", spatial.assign(z1=spatial["z1"] * 1e9))
    expected = first.coefficients()[["estimate", "se"]].mul([1, 1e-9, 1], axis=0)
    np.testing.assert_allclose(second.coefficients()[["estimate", "se"]], expected, rtol=1e-8)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps"])
def test_smooths_sum_to_zero_and_extend_linearly(basis, spatial):
    found = fit(f"s(z1, bs='{basis}')", spatial)
    assert found.smooth_effect("y2", "s(z1)", spatial)["estimate"].mean() == pytest.approx(0, abs=1e-10)
    outside = found.smooth_effect("y2", "s(z1)", {"z1": [2.0, 3.0, 4.0]})["estimate"]
    assert np.diff(outside, 2)[0] == pytest.approx(0, abs=1e-6)


def test_a_huge_fixed_smoothing_parameter_gives_the_straight_line(spatial):
    found = fit("s(z1, k=6) + s(z2)", spatial, smoothing={"s( z1 , k=6)": 1e12, ("y2", "s(z2)"): 1e12})
    assert found.loglik == pytest.approx(fit("z1 + z2", spatial).loglik, abs=1e-5)


def test_smoothing_parameters_can_be_passed_back(spatial):
    first = fit("te(z1, z2) + s(clinic, bs='re')", spatial)
    for held in (first.smoothing_parameters, first.smooths()["smoothing_parameter"]):
        assert first.model.fit(held).aic == pytest.approx(first.aic, abs=1e-4)


def test_a_default_k_shrinks_to_the_data(spatial):
    found = fit("s(few)", spatial.assign(few=(spatial["z1"] * 4).round()), smoothing={"s(few)": 1e-9})
    assert found.smooths()["edf"].iloc[0] == pytest.approx(4, abs=1e-4)


def test_running_sums_equal_the_radial_matrix():
    rng = np.random.default_rng(0)
    points, knots, weights = (
        rng.normal(size=(40, 1)),
        np.sort(rng.normal(size=(30, 1)), axis=0),
        rng.normal(size=(30, 3)),
    )
    for order in (1, 2, 3):
        np.testing.assert_allclose(
            _radial_times(points, knots, order, weights), _radial(points, knots, order) @ weights
        )


def test_block_products_equal_dense_ones():
    rng, rows = np.random.default_rng(1), 50
    blocks = [
        Dense(rng.normal(size=(rows, 1))),
        Dense(rng.normal(size=(rows, 4))),
        Indexed(None, 6, rng.integers(6, size=rows), rng.normal(size=rows)),
        Indexed(rng.normal(size=(5, 3)), 5, rng.integers(5, size=rows)),
        Indexed(rng.normal(size=(80, 2)), 80, rng.integers(80, size=rows), rng.normal(size=rows)),
    ]
    weights = rng.normal(size=rows)
    for left in blocks:
        draws = rng.normal(size=(3, left.width))
        np.testing.assert_allclose(left.times(draws), draws @ left.dense().T)
        np.testing.assert_allclose(left.transpose_times(weights), weights @ left.dense())
        for right in blocks:
            np.testing.assert_allclose(cross(left, weights, right), left.dense().T * weights @ right.dense())


def test_neighbours_from_lists_edges_and_polygons_are_the_same():
    lists = grid_neighbors()
    edges = [(region, other) for region, others in lists.items() for other in others if region < other]
    expected = {region: sorted(others) for region, others in lists.items()}
    for source in (lists, edges, pd.DataFrame(edges), grid_polygons()):
        assert read_neighbors(source, "region").adjacent == expected


def test_region_codes_are_labels_whatever_their_type(spatial):
    code = {region: 100 + 7 * number for number, region in enumerate(grid_neighbors())}
    as_text = {str(code[region]): [code[other] for other in others] for region, others in grid_neighbors().items()}
    expected = fit("s(region, bs='mrf')", spatial).predict()
    for kind in (int, float, str, "category"):
        recoded = spatial.assign(region=spatial["region"].map(code).astype(kind))
        assert_same_tables(fit("s(region, bs='mrf')", recoded, as_text).predict(), expected, 1e-5)


def test_regions_without_data_and_islands(spatial):
    data = spatial[spatial["region"] != "r2_2"].copy()
    effect = fit("s(region, bs='mrf')", data).smooth_effect("y2", "s(region)")["estimate"]
    assert effect["r2_2"] == pytest.approx(effect[grid_neighbors()["r2_2"]].mean())
    data.loc[data.index[:4], ["region", "y2"]] = "isle", 1
    neighbors = grid_neighbors() | {"isle": [], "empty isle": []}
    effect = fit("s(region, bs='mrf')", data, neighbors).smooth_effect("y2", "s(region)")["estimate"]
    assert effect["empty isle"] < effect["isle"] < 2  # Shrunk, though all its outcomes are 1.
