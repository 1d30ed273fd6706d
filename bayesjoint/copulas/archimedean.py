"""Archimedean copulas of two responses, with their rotations, and of three, exchangeable or nested."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np

from bayesjoint.arrays import Floats, Mask, Numbers
from bayesjoint.copulas.base import Differentiated, Scale
from bayesjoint.copulas.generators import Generator
from bayesjoint.copulas.pairs import LARGEST_PARAMETER, quadrant_rows
from bayesjoint.numerics.jets import Jet, exp, expm1, log, softplus, where
from bayesjoint.numerics.row_derivatives import Rows

#: For each rotation, -1 for the responses whose 0 and 1 it swaps.
_FLIPS = {0: (1, 1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
#: The digits with which a row is done again, in turn, when its terms cancel. None is the long double's.
_DIGITS = (None, 45, 330)
#: How many rounding errors a term and its derivatives may have gathered.
_ROUNDINGS = 32


@dataclass(frozen=True)
class Archimedean(Differentiated):
    """C(u1, u2), or C(C(u1, u2), u3) in which the ``inner`` pair, if named, has a larger parameter of its own."""

    generator: Generator
    rotation: int = 0
    inner: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        kind = "nested " if self.inner else "exchangeable " if self.responses == 3 else ""
        turn = f" rotated by {self.rotation}°" if self.rotation else ""
        return f"{kind}{self.generator.name.title()} copula{turn}"

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return [tuple(range(self.responses)), *([self.inner] if self.inner else [])]

    @property
    def two_sided(self) -> bool:
        """Whether the dependence may have either sign. The parameter is then the predictor itself."""
        return self.generator.name == "frank" and self.responses == 2

    @property
    def scales(self) -> list[Scale]:
        # These units bring the scale of tau near to each generator's own.
        scale = Scale(3.0, 200.0, tau_unit=6.0) if self.two_sided else Scale(1.0, 20.0, tau_unit=1.5, positive=True)
        return [scale] * len(self.slots)

    def _parameters[T: (Jet, Numbers)](self, predictors: Sequence[T], exponential: Callable[[T], T]) -> list[T]:
        """Give the outer parameter and the inner one."""
        outer = predictors[0] if self.two_sided else exponential(predictors[0]) + self.generator.independent
        return [outer, outer + exponential(predictors[1]) if self.inner else outer]

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        # Only a fit that ran to a boundary has draws so far out.
        outer, inner = self._parameters(list(predictors), lambda values: np.exp(np.clip(values, -100, 100)))
        parameters = np.stack([inner if pair == self.inner else outer for pair in self.pairs])
        return parameters, np.prod(_FLIPS[self.rotation]) * self.generator.tau(parameters)

    def boundary(self, predictors: Floats) -> list[str | None]:
        name = self.generator.name
        taus = abs(self.pairwise(predictors)[1])
        if self.responses == 3:
            advice = "This family cannot be negative: try 'gaussian', or a 'pair_copula' with rotations"
        else:
            turns = [f"{name}_90", f"{name}_270"] if self.rotation in (0, 180) else [name, f"{name}_180"]
            advice = f"The data's dependence may have the other sign: try copula={turns[0]!r} or {turns[1]!r}"
        perfect = "perfect dependence. Look for a pattern of outcomes that never occurs, or use sample()"
        weak = f"independence. {advice}" if taus.min() < 2e-3 and not self.two_sided else None
        found = [perfect if taus.min(axis=0).max() > 0.8 else weak]
        if self.inner:
            equal = f"that of the other pairs. Try another inner pair, or copula={name!r}"
            found.append(equal if np.ptp(taus, axis=0).min() < 2e-3 else perfect if taus.max() > 0.8 else None)
        return found

    @property
    def form(self) -> Floats | None:
        return np.array([self.generator.code, *_FLIPS[self.rotation][:2]], float) if self.responses == 2 else None

    def log_probability(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        if (form := self.form) is None:
            return super().log_probability(point, signs, order, tolerance)
        return quadrant_rows(form, point, np.ascontiguousarray(signs, float), order, tolerance)

    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        """Give that of three responses, with as many digits as its terms need."""
        inputs = [*odds, *self._parameters(predictors, exp)]
        found, doubtful = self._alternating_sum(inputs, signs, float(np.finfo(float).eps), tolerance)
        doubtful |= ~_finite(found)
        doubtful &= np.isfinite([x.value for x in inputs]).all(axis=0)
        if len(found.gradient):  # A wild step would send most rows to the further digits.
            beyond = inputs[-1].value > LARGEST_PARAMETER
            found.value[beyond] = -np.inf
            doubtful[beyond] = False
        for digits in _DIGITS:
            if not doubtful.any():
                break
            convert, rounding = _with_digits(digits)
            precise = [x[doubtful].map(convert) for x in inputs]
            again, still = self._alternating_sum(precise, signs[:, doubtful], rounding, tolerance)
            found[doubtful] = again
            doubtful[doubtful] = still | ~_finite(found[doubtful])
        found.value[doubtful] = -np.inf  # Over 300 digits cancel, which no float could hold either.
        return found

    def _alternating_sum(self, inputs: list[Jet], signs: Floats, rounding: float, tolerance: float) -> tuple[Jet, Mask]:
        """Apply inclusion and exclusion. Also give the rows in which rounding may exceed the tolerance."""
        *odds, outer, inner = inputs
        order = [*self.inner, *(j for j in range(self.responses) if j not in self.inner)]
        zero = 0 * odds[0]
        margins = [softplus(-x) for x in odds]

        @cache
        def minus_log(subset: tuple[int, ...]) -> Jet:
            if len(subset) < 2:
                return margins[subset[0]] if subset else zero
            theta = inner if subset == self.inner else outer
            return self.generator.join(minus_log(subset[:-1]), margins[subset[-1]], theta)

        signs = signs[order]
        first = zero
        terms = []
        for chosen in product((False, True), repeat=self.responses):
            inside = np.array(chosen)[:, None]
            coefficient = np.where(inside, signs, signs <= 0).prod(axis=0)
            if coefficient.any():
                term = minus_log(tuple(j for j, taken in zip(order, chosen, strict=True) if taken))
                first = where((inside == (signs > 0)).all(axis=0), term, first)
                terms.append((coefficient, term))
        # Each term is taken as its excess over the first, which loses nothing where all are near 1.
        total = sum((expm1(where(weight != 0, first - term, zero)) * weight for weight, term in terms), zero)
        total += (signs >= 0).all(axis=0)
        size = sum(term.value * (weight != 0) for weight, term in terms) + (self.generator.name == "frank")
        cancelled = ~(total.value * tolerance > size * (signs < 0).any(axis=0) * (_ROUNDINGS * rounding))
        return log(where(cancelled, zero + 1, total)) - first, cancelled


def _finite(jet: Jet) -> Mask:
    return np.asarray(np.isfinite(jet.value + jet.gradient.sum(axis=0) + jet.hessian.sum(axis=(0, 1))))


@cache
def _with_digits(digits: int | None) -> tuple[Callable[[Floats], Numbers], float]:
    """Give a converter to more precise and slower numbers, with their rounding error."""
    if digits is None:
        return partial(np.asarray, dtype=np.longdouble), float(np.finfo(np.longdouble).eps)
    import mpmath

    context = mpmath.mp.clone()
    context.dps = digits
    return np.frompyfunc(context.mpf, 1, 1), +context.eps
