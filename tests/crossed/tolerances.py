"""How close two answers must be."""

import numpy as np

#: The same arithmetic on the same numbers, perhaps in another order.
SAME = 1e-7
#: Student's t is integrated more coarsely for many draws than for one.
AMONG_DRAWS = 1e-4
#: Two searches for the same maximum, each of which stops at its own tolerance.
EQUIVALENT = 1e-3


def assert_close(found, expected, tolerance, name="it"):
    """Compare absolutely up to a size of one, and relatively beyond."""
    found, expected = np.ravel(found).astype(float), np.ravel(expected).astype(float)
    assert found.shape == expected.shape, f"{name} has {found.size} values, not {expected.size}"
    with np.errstate(invalid="ignore"):
        gaps = np.abs(found - expected) / np.maximum(1, np.abs(expected))
    gaps[(found == expected) | (np.isnan(found) & np.isnan(expected))] = 0
    wrong = ~(gaps <= tolerance)
    if wrong.any():
        worst = np.argmax(np.nan_to_num(gaps, nan=np.inf))
        raise AssertionError(
            f"{name} is {found[worst]:.6g}, not {expected[worst]:.6g} ({wrong.sum()} of {wrong.size} values differ)"
        )


def assert_same(found, expected, tolerance=SAME):
    """Compare the vectors that ``expected`` names."""
    for name in expected:
        assert name in found, f"it lacks {name}"
        assert_close(found[name], expected[name], tolerance, name)
