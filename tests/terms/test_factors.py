"""Every kind of term finds a level in new rows whatever its type, and never takes it for another."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj

TERMS = ["C(g)", "s(g, bs='re')", "s(x, C(g), bs='fs', k=3)", "s(x, by=C(g), k=3) + C(g)", "s(g, bs='mrf')", "(1 | g)"]
LONG = 10**17


def single(*values):
    return tuple(np.float32(values).tolist())


@cache
def fitted(term, levels):
    rng = np.random.default_rng(0)
    codes = np.arange(120) % len(levels)
    data = pd.DataFrame({"g": pd.Series(levels).array[codes], "x": rng.normal(size=120), "batch": np.arange(120) // 20})
    data["y"] = rng.poisson(np.exp(1 + codes))
    neighbors = {"g": [(levels[0], other) for other in levels[1:]]} if "mrf" in term else None
    return bj.Multilevel(f"y ~ {term} + (1 | batch)", data, family="poisson", neighbors=neighbors).fit()


def predicted(term, levels, values):
    return fitted(term, levels).predict({"g": values, "x": 0.5, "batch": 0}).to_numpy().ravel()


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    ("levels", "retyped"),
    [
        ((0.1, 1 / 3, 2.5), np.float32([0.1, 1 / 3, 2.5])),
        ((0.1, 1 / 3, 2.5), pd.Categorical(np.float32([0.1, 1 / 3, 2.5]))),
        (single(0.1, 1 / 3, 2.5), [0.1, 1 / 3, 2.5]),
        ((0, 1), pd.Categorical([False, True])),
        ((0, 1), [0.0, 1.0]),
        ((0, 1), ["0", "1"]),
        (("False", "True"), [False, True]),
        (("07", "1.50", "2.0"), [7, 1.5, 2]),
        ((LONG, LONG + 1), [str(LONG), str(LONG + 1)]),
    ],
)
def test_a_level_is_known_in_another_type(term, levels, retyped):
    expected = predicted(term, levels, list(levels))
    assert (np.diff(expected) > 1).all()
    np.testing.assert_array_equal(predicted(term, levels, retyped), expected)


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    ("levels", "other"),
    [
        ((0.1, 1 / 3, 2.5), 0.1000000001),
        ((0.1, 1 / 3, 2.5), 2.50000001),
        ((0.1, 0.1000000001), np.float32(0.1)),
        (("07", "1.50", "2.0"), "7"),
        (("07", "1.50", "2.0"), "1.5"),
        (("1.1", "1.10", "1_2"), 1.1),
        (("1.1", "1.10", "1_2"), 12),
        ((LONG, LONG + 1), LONG + 2),
        ((LONG, LONG + 1), float(LONG + 1)),
        ((1, 2**24 + 1), np.float32(2**24 + 1)),
    ],
)
def test_a_value_that_could_be_another_level_is_refused(term, levels, other):
    with pytest.raises(bj.InputError, match="does not know|did not see"):
        predicted(term, levels, [other])
