import numpy as np
import pandas as pd
import pytest
from scipy import special

from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.orthants import EXACT, log_orthant
from tests.support import REFERENCE

TABLE = pd.read_csv(REFERENCE / "normal_orthants.csv")


@compiled
def in_python(z, signs, r, tolerance):
    return log_orthant(z, signs, r, 0, tolerance)[0]


def log_cdf(z, signs, r, tolerance=EXACT):
    return in_python(*(np.array(part, dtype=float, order="C") for part in (z, signs, r)), tolerance)


@pytest.mark.parametrize("dimension", [2, 3])
def test_matches_100_digit_values_together_and_alone(dimension):
    z, r = TABLE[["w1", "w2", "w3"]].to_numpy().T, TABLE[["r12", "r13", "r23"]].to_numpy().T
    signs = np.ones_like(z) * (np.arange(3) < dimension)[:, None]
    alone = [log_cdf(z[:, [i]], signs[:, [i]], r[:, [i]])[0] for i in range(len(TABLE))]
    for found in (log_cdf(z, signs, r), alone):
        np.testing.assert_allclose(found, TABLE[f"log_cdf{dimension}"], rtol=0, atol=1e-11)


@pytest.mark.parametrize("spread", [0.05, 0.5, 3, 40])
def test_the_fast_and_the_tail_methods_agree(spread):
    rng = np.random.default_rng(1)
    for _ in range(12):
        r = np.tile(cholesky.correlations(spread * rng.normal(size=3))[:, None], 30)
        z, signs = 2 * rng.normal(size=(3, 30)), rng.choice([-1.0, 0, 1], (3, 30), p=[0.45, 0.1, 0.45])
        np.testing.assert_allclose(log_cdf(z, signs, r), log_cdf(z, signs, r, 1e-15), rtol=1e-11, atol=1e-9)


def test_orthant_at_zero_has_its_closed_form():
    r = cholesky.correlations(np.random.default_rng(2).normal(size=(3, 200)) * 3)
    expected = 1 / 8 + np.arcsin(r).sum(axis=0) / (4 * np.pi)
    np.testing.assert_allclose(np.exp(log_cdf(0 * r, np.ones_like(r), r)), expected, rtol=1e-9)


def test_one_dimension_matches_scipy_far_into_both_tails():
    z = np.tile(np.r_[np.linspace(-40, 30, 700), -1e3, -1e6], (3, 1))
    found = log_cdf(z, np.array([[1.0], [0], [0]]) + 0 * z, 0 * z)
    np.testing.assert_allclose(found, special.log_ndtr(z[0]), rtol=1e-12)


def test_cholesky_maps_invert_each_other_and_give_valid_matrices():
    entries = 3 * np.random.default_rng(4).normal(size=(3, 100))
    r12, r13, r23 = r = cholesky.correlations(entries)
    np.testing.assert_allclose(cholesky.entries(r), entries, rtol=1e-8)
    np.testing.assert_allclose(cholesky.from_partial(cholesky.to_partial(entries)), entries)
    determinant = 1 + 2 * r12 * r13 * r23 - (r**2).sum(axis=0)
    np.testing.assert_allclose(np.exp(cholesky.log_determinant(entries)), determinant)
