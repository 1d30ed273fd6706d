"""The families as SciPy has them, and data drawn from a known joint model."""

import numpy as np
import pandas as pd
from scipy import special, stats

CUTS = np.array([-0.7, 0.2, 1.1])
#: A typical second parameter of each family.
SECONDS = {"gaussian": 1.5, "lognormal": 0.7, "gamma": 2.5, "beta": 8.0, "negative_binomial": 2.0}
FAMILIES = ["bernoulli", "ordinal", "gaussian", "lognormal", "gamma", "beta", "poisson", "negative_binomial"]


class Categories:
    """An ordinal distribution on 0, 1 and so on, with the methods of SciPy's."""

    def __init__(self, predictor, cuts, latent=stats.norm):
        self.predictor, self.cuts, self.latent = predictor, np.r_[-np.inf, cuts, np.inf], latent

    def _end(self, y):
        return self.cuts[np.clip(np.floor(y) + 1, 0, len(self.cuts) - 1).astype(int)] - self.predictor

    def cdf(self, y):
        return self.latent.cdf(self._end(y))

    def sf(self, y):
        return self.latent.sf(self._end(y))

    def ppf(self, probability):
        return np.searchsorted(self.cuts[1:], self.latent.ppf(probability) + self.predictor).astype(float)


def distribution(family, predictor, second=None, cuts=CUTS):
    second = SECONDS.get(family) if second is None else second
    match family:
        case "bernoulli":
            return Categories(predictor, [0.0])
        case "ordinal":
            return Categories(predictor, cuts)
        case "gaussian":
            return stats.norm(predictor, second)
        case "lognormal":
            return stats.lognorm(second, scale=np.exp(predictor))
        case "gamma":
            return stats.gamma(second, scale=np.exp(predictor) / second)
        case "beta":
            return stats.beta(special.expit(predictor) * second, special.expit(-predictor) * second)
        case "poisson":
            return stats.poisson(np.exp(predictor))
    return stats.nbinom(second, second / (second + np.exp(predictor)))


def score(margin, y):
    """Give Φ⁻¹(F(y)) from the nearer tail."""
    below, above = margin.cdf(y), margin.sf(y)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def treated_sample(family, size=1500, seed=0, correlation=0.5):
    """Draw a binary d with the instrument z, and y whose predictor is 0.3 + 0.5 d + 0.4 x."""
    rng = np.random.default_rng(seed)
    x, z, first, noise = rng.normal(size=(4, size))
    d = 1 * (0.2 + z + 0.3 * x + first > 0)
    uniform = special.ndtr(correlation * first + np.sqrt(1 - correlation**2) * noise)
    y = distribution(family, 0.3 + 0.5 * d + 0.4 * x).ppf(uniform)
    return pd.DataFrame({"x": x, "z": z, "d": d, "y": y, "seen": np.where(d, y, np.nan)})
