import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayesjoint.reports.convergence import chain_statistics


@pytest.mark.parametrize(("chains", "draws"), [(4, 300), (2, 101), (1, 50), (3, 4), (2, 7), (2, 12), (4, 3)])
def test_the_statistics_are_arvizs(chains, draws):
    rng = np.random.default_rng(draws)
    plain = np.array([lfilter([1], [1, -a], rng.normal(size=(chains, draws))) for a in np.linspace(-0.95, 0.999, 40)])
    apart = plain + np.arange(chains)[:, None]
    values = np.concatenate([plain, apart, plain.round(), np.exp(plain), np.ones((1, chains, draws))])
    with np.errstate(all="ignore"):
        expected = [
            array_stats.rhat(values),
            array_stats.ess(values, method="bulk"),
            array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
        ]
    np.testing.assert_allclose(chain_statistics(values), expected, rtol=1e-9)
