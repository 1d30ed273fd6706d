"""The coordinates of the profiles, for more responses than are fitted by full likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.numerics import cholesky
from bayesjoint.specifications.joint.dependence import in_taus


@pytest.mark.parametrize("slot", range(6))
def test_a_pair_of_four_responses_is_profiled_in_its_own_tau(slot):
    rng = np.random.default_rng(slot)
    data = pd.DataFrame(rng.integers(0, 2, (50, 4)), columns=list("abcd"))
    specification = bj.JointBinary([f"{y} ~ 1" for y in data], data)._specification
    change = in_taus(specification.layout, replace(specification.equations, composite=False), [slot])
    entries = rng.normal(size=(6, 20))
    taus = change.forward(entries)
    np.testing.assert_allclose(np.sin(np.pi / 2 * taus[slot]), cholesky.correlations(entries)[slot])
    np.testing.assert_allclose(change.backward(taus), entries)
