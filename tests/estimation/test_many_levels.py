"""Eliminating a factor's levels must change nothing but the time: each fit is held to the one with dense matrices."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import bayesjoint as bj
from bayesjoint.numerics.sparse.cholesky import SparseCholesky
from bayesjoint.numerics.sparse.inverse import Inverse
from bayesjoint.reports import smooth_test
from bayesjoint.terms import coding, many_levels
from tests.support import simulated_levels

GRID = [(i, j) for i in range(7) for j in range(7)]
MAP = {f"{i}_{j}": [f"{a}_{b}" for a, b in GRID if abs(a - i) + abs(b - j) == 1] for i, j in GRID}
# The last three regions have no rows.
MAP |= {"island": [], "empty": [], "twin": ["other twin"], "other twin": ["twin"]}
DATA = simulated_levels(2500, 50, list(MAP)[:-3])
SELECTED = DATA.assign(amount=DATA["amount"].where(DATA["d"] == 1))
RE = "s(h, bs='re')"
MRF = "s(region, bs='mrf')"


def joint(first, second, data=DATA, **options):
    families = ["bernoulli", {"y": "bernoulli", "amount": "gaussian", "grade": "ordinal"}[second.split()[0]]]
    return lambda: bj.Joint([f"d ~ z + {first}", second], data, families=families, neighbors={"region": MAP}, **options)


MODELS = {
    "factor": joint("x + C(h)", "y ~ d + x + C(h, Sum)"),
    "random effects and slopes": joint(RE, f"y ~ d + s(x) + {RE} + s(w, h, bs='re')"),
    "map with islands": joint(MRF, f"y ~ s(x) + {MRF}"),
    "map under selection": joint(MRF, f"amount ~ x + {MRF}", SELECTED, observed_if={"amount": ["d"]}),
    "factor and ordinal": joint(RE, "grade ~ x + C(h)"),
    "crossed with a map": joint(f"{RE} + {MRF}", f"y ~ x + {RE}"),
    "prior on the sd": joint(RE, f"y ~ x + {RE}", priors={"sd": "half_normal(0.2)", "x": "normal(0, 0.1)"}),
    "prior on the factor": joint(RE, "y ~ x + C(h)", priors={"y: C(h)": "normal(0, 0.5)"}),
    "lasso": joint("C(h)", "y ~ x + C(h)", correlation_prior="lasso"),
    "varying correlation": joint(RE, "y ~ x", dependence=f"~ x + {RE}"),
    "sandwich": joint("C(h)", "y ~ s(x) + C(h)", robust=True),
    "survival": lambda: bj.Survival(f"time ~ x + {RE}", DATA, event="event"),
}


@cache
def fits(name, smoothing=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(many_levels, "_FEWEST", 40)
        found = MODELS[name]().fit(smoothing)
        patch.setattr(many_levels, "_FEWEST", np.inf)
        patch.setattr(coding, "MANY_LEVELS", np.inf)
        expected = MODELS[name]().fit(smoothing)
    assert isinstance(found._fitted.estimate.covariance, Inverse)
    assert isinstance(expected._fitted.estimate.covariance, np.ndarray)
    return found, expected


def assert_close(found, expected, tolerance=1e-3):
    """Compare tables of the four statistics, in standard errors."""
    found, expected = (np.reshape(table.to_numpy(), (-1, 4)) for table in (found, expected))
    assert (np.abs(found - expected) <= tolerance * expected[:, 1:2]).all()


def case(name):
    is_quick = name in ("factor", "random effects and slopes", "map with islands", "sandwich", "survival")
    return pytest.param(name, None, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "smoothing"), [*map(case, MODELS), ("map with islands", "reml")])
def test_the_fit_and_its_reports_are_those_of_dense_matrices(name, smoothing):
    found, expected = fits(name, smoothing)
    assert found.converged
    assert (found.loglik, found.edf) == pytest.approx((expected.loglik, expected.edf), abs=2e-3)
    assert_close(found.coefficients().iloc[:, :4], expected.coefficients().iloc[:, :4])
    np.testing.assert_allclose(
        *(np.log(fit.smooths()["p_value"].astype(float)) for fit in (found, expected)), 1e-3, 1e-3
    )
    for equation, term in found.smooths().dropna().index:
        assert_close(*(fit.smooth_effect(equation, term, DATA.iloc[40::-1]) for fit in (found, expected)))
    if name != "survival":
        # Some of these rows pair levels that no fitted row does.
        rows = DATA.head(60).assign(region=np.resize(list(MAP), 60), h=np.arange(60) % 50)
        assert_close(*(fit.predict(rows, kind="link", interval=True) for fit in (found, expected)))


@pytest.mark.parametrize("name", ["factor", "map with islands"])
def test_draws_have_the_covariance(name):
    found, expected = (fit._fitted.estimate.covariance for fit in fits(name))
    root = found.draws(np.eye(len(found)))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-5 * expected.max())
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), rtol=1e-3)


def test_a_saved_fit_keeps_its_sparse_covariance(tmp_path):
    found, _ = fits("map with islands")
    found.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(found.summary())
    assert_close(*(fit.predict(DATA.head(), kind="joint", interval=True) for fit in (loaded, found)), 1e-9)


def test_the_test_of_very_many_levels_is_near_the_exact_one(monkeypatch):
    data = DATA.assign(h=np.arange(len(DATA)) % 500)
    fit = bj.JointBinary(f"y ~ x + {RE}", data).fit({RE: 30})
    exact = fit.smooths()["p_value"].item()
    monkeypatch.setattr(smooth_test, "_MOST_EXACT", 100)
    assert 0.01 < exact < 0.99
    assert fit.smooths()["p_value"].item() == pytest.approx(exact, abs=0.03)


def test_a_separated_level_is_named():
    data = simulated_levels(20_000, 450, ["all"]).assign(y=lambda table: table["y"] * (table["h"] != 7))
    with pytest.warns(bj.ConvergenceWarning, match=r"Separation: the coefficients of 'y: C\(h\)\[T.7\]' have"):
        bj.JointBinary("y ~ x + C(h)", data).fit()


def test_more_levels_than_a_dense_matrix_can_hold():
    data = simulated_levels(48_000, 6000, ["all"])
    model = bj.Joint(f"amount ~ x + d + {RE}", data, families="gaussian")
    fit = model.fit()
    # At the fit's own variances, this is a ridge regression.
    ridge = fit.smoothing_parameters.item() * (fit.dispersion()["estimate"].item() / data["amount"].std(ddof=0)) ** 2
    levels = sparse.csr_array((np.ones(len(data)), (data.index, data["h"])))
    matrix = sparse.hstack([sparse.csr_array(data[["x", "d"]].assign(one=1.0)), levels], format="csc")
    normal = matrix.T @ matrix + sparse.diags_array(np.repeat([0, ridge], [3, 6000]))
    expected = spsolve(normal.tocsc(), matrix.T @ data["amount"].to_numpy())
    np.testing.assert_allclose(fit.predict()["amount"], matrix @ expected, atol=1e-4)
    with pytest.raises(bj.InputError, match="the Bayesian model takes up to 5,000 coefficients, and there are 6,004"):
        model.sample()
    with pytest.raises(bj.InputError, match="a sampling design takes up to 5,000"):
        model.rebuilt(robust=True).fit()


def test_any_entry_of_a_sparse_inverse():
    rng = np.random.default_rng(0)
    half = sparse.random_array((60, 60), density=0.03, rng=rng)
    matrix = half @ half.T + sparse.eye_array(60)
    rows, columns = rng.integers(60, size=(2, 500))
    expected = np.linalg.inv(matrix.toarray())[rows, columns]
    np.testing.assert_allclose(SparseCholesky(matrix).inverse_at(rows, columns), expected, atol=1e-13)
