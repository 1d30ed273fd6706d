"""Grouping columns of every type, and the variables that a fit exports for them."""

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj

TYPES = {
    "plain": lambda values: values,
    "categorical": lambda values: values.astype("category"),
    "nullable": lambda values: values.convert_dtypes(),
    "text": lambda values: values.astype(str),
    "categorical text": lambda values: values.astype(str).astype("category"),
    "single": lambda values: values.astype("float32"),
    "text of floats": lambda values: values.astype(float).astype(str),
}


@pytest.fixture(scope="module")
def shifts():
    rng, g = np.random.default_rng(0), np.arange(12).repeat(6)
    data = pd.DataFrame({"ward": g // 4, "dose": (g // 2 % 2 + 1) / 10, "night": g % 2 == 1, "x": rng.normal(size=72)})
    return data.assign(y=rng.poisson(np.exp(2 + 0.5 * rng.normal(size=12)[g])), g=g)


def retyped(data, kind):
    return data.assign(**{name: TYPES[kind](data[name]) for name in ("ward", "dose", "night")})


@pytest.mark.parametrize("fitted", TYPES)
def test_a_group_is_known_whatever_its_type(shifts, fitted):
    fit = bj.Multilevel("y ~ x + (1 | ward:dose:night)", retyped(shifts, fitted), family="poisson").fit()
    for kind in TYPES:
        if "text" not in kind or "text" not in fitted:
            pd.testing.assert_frame_equal(fit.predict(retyped(shifts, kind)), fit.predict())


def test_two_spellings_of_a_number_stay_apart_as_text(shifts):
    data = shifts.assign(section="1." + (shifts["g"] + 1).astype(str).str.replace("0", "x"))
    fit = bj.Multilevel("y ~ (1 | section)", data, family="poisson").fit()
    with pytest.raises(bj.InputError, match="did not see: '1.10'"):
        fit.predict({"section": ["1.1", "1.10"]})


def test_simulation_ignores_the_index(shifts):
    tables = shifts, shifts.set_index("g", drop=False), shifts.set_index(["night", "g"], drop=False)
    fits = [bj.Multilevel("y ~ x + (1 | g)", table, family="poisson").fit() for table in tables]
    for fit, table in zip(fits, tables, strict=True):
        drawn = fit.simulate(random_seed=1)
        assert drawn.index.equals(table.index)
        np.testing.assert_array_equal(drawn, fits[0].simulate(random_seed=1))


@pytest.mark.filterwarnings("ignore:These draws come from")
def test_a_fits_draws_hold_the_free_variables_of_its_pymc_model(shifts):
    data = shifts.assign(year=2000 + shifts["x"], batch=np.arange(72) % 2)
    fit = bj.Multilevel("y ~ year + (year | g) + (1 | batch)", data, family="poisson").fit()
    graph, draws = fit.to_pymc(), fit.idata["posterior"]
    assert {variable.name for variable in graph.free_RVs} <= set(draws)
    first = draws.isel(chain=0, draw=0)
    effects = graph["g_effect"].eval({graph["g_standardized"]: first["g_standardized"].values}, mode="FAST_COMPILE")
    np.testing.assert_allclose(effects, first["g_effect"], atol=1e-7)
    assert "the variance of Intercept by batch is 0" in fit.boundary
    assert draws["batch_standardized"].std() == pytest.approx(1, abs=0.05)
