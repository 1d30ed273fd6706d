"""The Gaussian copula of four or more responses, of which only the pairs are evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.errors import InputError
from bayesjoint.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Pairwise(Copula):
    """Each pair has the predictor that it would have in a bivariate model."""

    @property
    def label(self) -> str:
        return "Gaussian copula by pairwise composite likelihood"

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(refuse, np.empty(0))

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        correlations, taus = Gaussian(2).pairwise(predictors[None])
        return correlations[0], taus[0]

    def boundary(self, predictors: Floats) -> list[str | None]:
        advice = "a correlation of ±1. Look for a pattern of outcomes that never occurs"
        return [advice if abs(values).max() > 10 else None for values in predictors]


def refuse(*_: Any) -> NoReturn:
    """Stand where the full likelihood would."""
    raise InputError(
        "this needs the full likelihood, and a model of four or more equations has only those of its pairs. It has"
        " no NUTS, AIC, joint predictions or simulation. Fit the two or three responses that the question is about."
    )
