"""The links between a response's mean and its predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.numerics import links


@dataclass(frozen=True)
class Link:
    """A function g with g(mean) = predictor."""

    name: str
    function: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    #: The natural size of an effect: for a probability, about the standard deviation of its latent error.
    scale: float = 1.0
    latent_variance: float | None = None
    #: The number by which compiled code knows the link.
    code: int = -1

    def intercept(self, mean: Floats, offset: Floats, weights: Floats) -> float:
        """Give about the intercept at which rows with these offsets have this mean."""
        return float(self.function(mean) - offset.mean())

    def averaged(self, predictor: Floats, variance: Floats) -> Floats:
        """Give the mean when normal noise of this variance is added to the predictor."""
        sd = np.sqrt(variance)
        # The trapezoid rule is good to 1e-8 once its step is half of both the noise's scale and the link's.
        nodes = np.linspace(-7, 7, 1 + int(28 * np.clip(np.nan_to_num(sd).max(), 1, 30)))
        weights = special.softmax(-(nodes**2) / 2)
        return np.asarray(sum(w * self.inverse(predictor + sd * x) for x, w in zip(nodes, weights, strict=True)))


class _Probit(Link):
    def averaged(self, predictor: Floats, variance: Floats) -> Floats:
        return self.inverse(predictor / np.sqrt(1 + variance))


class _Identity(Link):
    def averaged(self, predictor: Floats, variance: Floats) -> Floats:
        return predictor


class _Log(Link):
    def intercept(self, mean: Floats, offset: Floats, weights: Floats) -> float:
        return float(np.log(mean / np.average(np.exp(offset - offset.max()), weights=weights)) - offset.max())

    def averaged(self, predictor: Floats, variance: Floats) -> Floats:
        return np.exp(predictor + variance / 2)


def _cloglog(probability: Floats) -> Floats:
    return np.log(-np.log1p(-probability))


def _inverse_cloglog(predictor: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return -np.expm1(-np.exp(predictor))


PROBIT = _Probit("probit", special.ndtri, special.ndtr, 1.0, 1.0, links.PROBIT)
LOGIT = Link("logit", special.logit, special.expit, 1.8, np.pi**2 / 3, links.LOGIT)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog, 1.3, np.pi**2 / 6, links.CLOGLOG)
IDENTITY = _Identity("identity", np.positive, np.positive)
LOG = _Log("log", np.log, np.exp)

BINARY_LINKS: dict[str, Link] = {link.name: link for link in (PROBIT, LOGIT, CLOGLOG)}
