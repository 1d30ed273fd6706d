"""Three dichotomized variables joined by three bivariate copulas (Panagiotelis, Czado and Joe 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.base import Copula, Differentiated, Scale
from bayesjoint.numerics.jets import Jet, compose, log_add, softplus


@dataclass(frozen=True)
class PairCopula(Differentiated):
    """One copula ties each other response to the ``given`` one, and a third ties those two given its value.

    The ``parts`` are in the order of the pairs.
    """

    given: int
    parts: tuple[Copula, ...]

    @property
    def label(self) -> str:
        names = ", ".join(part.label.replace(" copula", "") for part in self.parts)
        return f"pair copula given response {self.given + 1} ({names})"

    @property
    def root(self) -> int:
        return self.given

    @property
    def scales(self) -> list[Scale]:
        return [part.scales[0] for part in self.parts]

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        found = [part.pairwise(values[None]) for part, values in zip(self.parts, predictors, strict=True)]
        return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])

    def boundary(self, predictors: Floats) -> list[str | None]:
        return [part.boundary(values[None])[0] for part, values in zip(self.parts, predictors, strict=True)]

    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        free: Mask = signs[self.given] == 0
        signs = signs.copy()
        signs[self.given, free] = 1
        found = self._with_given(odds, predictors, signs, tolerance)
        if free.any():
            signs[self.given] = -1
            other = self._with_given([x[free] for x in odds], [x[free] for x in predictors], signs[:, free], tolerance)
            found[free] = log_add(found[free], other)
        return found

    def _with_given(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        order = (len(odds[0].gradient) > 0) + (len(odds[0].hessian) > 0)

        def log_pair(place: int, margins: Sequence[Jet], pattern: Floats) -> Jet:
            inner = [*margins, predictors[place]]
            point = np.array([x.value for x in inner])
            return compose(self.parts[place].log_probability(point, pattern, order, tolerance), inner)

        conditional = []
        for place, pair in enumerate(self.pairs):
            if self.given in pair:
                one, zero = (np.where(np.array(pair)[:, None] == self.given, signs[self.given], s) for s in (1, -1))
                margins = [odds[j] for j in pair]
                conditional.append(log_pair(place, margins, one) - log_pair(place, margins, zero))
        last = next(place for place, pair in enumerate(self.pairs) if self.given not in pair)
        rest = log_pair(last, conditional, signs[list(self.pairs[last])])
        return rest - softplus(odds[self.given] * -signs[self.given])
