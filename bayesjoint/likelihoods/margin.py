"""The likelihood of one response, from its family's log density, with or without extra zeros."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.families.base import Family
from bayesjoint.families.observations import AddLogDensities, LogDensity, Point, SecondTerms, Terms, no_second_terms
from bayesjoint.likelihoods.base import Likelihood, Shifted, plain
from bayesjoint.numerics import links
from bayesjoint.numerics.jit import bound, compiled, inlined, internal, unbound
from bayesjoint.numerics.row_derivatives import Rows, zero_rows
from bayesjoint.numerics.threads import parallel_map, slices

#: A row's `Terms`; its `SecondTerms`; the same for the logit of an extra zero; and the derivative in both of those.
type Expansion = tuple[Terms, Terms, Terms, float]

# What the templates below are `bound` to. Constants leave loops without branches, which vectorize.
link = -1
has_second = inflated = 0
log_density: LogDensity = unbound
second_terms: SecondTerms = unbound
add_log_densities: AddLogDensities = unbound
expand: Callable[[Floats, Floats, int, float], Expansion] = unbound

_PART_ROWS = 25_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Margin(Likelihood):
    """The predictors are the mean's, then any second one, then that of any extra zeros.

    The response stacks `Observations`.
    """

    family: Family
    inflated: bool

    @classmethod
    def of(cls, family: Family, inflated: bool = False) -> "Margin":
        """Compile for a family and its link."""
        loop = None if inflated else type(family).add_log_densities
        add_values = bound(inlined, _add_values, link=family.link.code, add_log_densities=loop) if loop else None
        kernel = _compiled(_rows, family, inflated)
        return cls(
            kernel, np.empty(0), add_values=add_values, quadratic=family.normal, family=family, inflated=inflated
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Margin.of, (self.family, self.inflated)

    @cached_property
    def _shifted(self) -> Callable[[Floats, Floats, Floats, Floats, int, int, Floats], None]:
        return _compiled(_shifted, self.family, self.inflated)

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        # The mean's partial derivatives are those along the effect, and so share their memory.
        out = np.empty((1 + 3 * len(predictors), *shifts.T.shape))
        arrays = plain(predictors), plain(response), plain(weights), plain(shifts.T)
        parts = slices(len(weights), _PART_ROWS)
        list(parallel_map(lambda rows: self._shifted(*arrays, rows.start, rows.stop, out), parts))
        return Shifted(out[:4].mT, out[1:].reshape(-1, 3, *shifts.T.shape).swapaxes(0, 1).mT)


def _compiled[F: Callable[..., object]](template: F, family: Family, inflated: bool) -> F:
    kind = type(family)
    shape = {"has_second": int(kind.second_terms is not no_second_terms), "inflated": int(inflated)}
    own = {"log_density": kind.log_density, "second_terms": kind.second_terms}
    return bound(compiled, template, expand=bound(inlined, _expand, link=family.link.code, **own, **shape), **shape)


def _expand(predictors: Floats, response: Floats, row: int, shift: float) -> Expansion:
    point = Point(response[0, row], response[1, row], link, predictors[1, row] if has_second else 0.0)
    predictor = predictors[0, row] + shift
    density = log_density(point, predictor)
    by_second = second_terms(point, predictor)
    if inflated:
        return _with_extra_zeros(density, by_second, point.y == 0, predictors[1 + has_second, row])
    return density, by_second, (0.0, 0.0, 0.0, 0.0), 0.0


@internal
def _with_extra_zeros(density: Terms, by_second: Terms, is_zero: bool, logit: float) -> Expansion:
    """Give log((1 - π) f), or for a zero log(π + (1 - π) f) (Lambert 1992). That need not be concave in η."""
    value, first, second, third = density
    log_rest, by_logit, twice, _ = links.log_tail(links.LOGIT, -1.0, logit)
    if not is_zero:
        return (value + log_rest, first, second, third), by_second, (by_logit, 0.0, twice, 0.0), 0.0
    # Given the zero, these are the chances that it is an extra one and that it is the family's own.
    log_own, extra, curvature, bend = links.log_tail(links.LOGIT, 1.0, value - logit)
    own = np.exp(log_own)
    by_s, mixed, by_s_twice, mixed_twice = by_second
    by_share = -curvature * second - bend * first**2
    along = (
        log_rest + (value - log_own if value > logit else logit - np.log(extra)),
        own * first,
        own * second - curvature * first**2,
        own * third + first * (by_share - 2 * curvature * second),
    )
    by_second = (
        own * by_s,
        own * mixed - curvature * first * by_s,
        own * by_s_twice - curvature * by_s**2,
        own * mixed_twice + by_share * by_s - 2 * curvature * first * mixed,
    )
    return along, by_second, (extra + by_logit, curvature * first, twice - curvature, -by_share), curvature * by_s


def _rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    value, gradient, hessian = zero_rows(predictors, order)
    for n in range(len(value)):
        along, by_second, by_logit, by_both = expand(predictors, response, n, 0.0)
        value[n] = along[0]
        if order > 0:
            gradient[0, n] = along[1]
        if order > 1:
            hessian[0, 0, n] = along[2]
        if has_second:
            _put(gradient, hessian, 1, n, by_second)
        if inflated:
            _put(gradient, hessian, 1 + has_second, n, by_logit)
        if has_second and inflated and order > 1:
            hessian[1, 2, n] = hessian[2, 1, n] = by_both
    return value, gradient, hessian


@inlined
def _put(gradient: Floats, hessian: Floats, k: int, n: int, terms: Terms) -> None:
    if gradient.size:
        gradient[k, n] = terms[0]
    if hessian.size:
        hessian[0, k, n] = hessian[k, 0, n] = terms[1]
        hessian[k, k, n] = terms[2]


def _shifted(
    predictors: Floats, response: Floats, weights: Floats, shifts: Floats, start: int, stop: int, out: Floats
) -> None:
    for k in range(len(shifts)):
        for n in range(np.uintp(start), np.uintp(stop)):  # Without tests for negative indices, it vectorizes.
            along, by_second, by_logit, _ = expand(predictors, response, n, shifts[k, n])
            for order in range(4):
                out[order, k, n] = weights[n] * along[order]
            if has_second:
                _put_partials(out, 4, n, k, weights[n], by_second)
            if inflated:
                _put_partials(out, 4 + 3 * has_second, n, k, weights[n], by_logit)


@inlined
def _put_partials(out: Floats, first: int, n: int, k: int, weight: float, terms: Terms) -> None:
    out[first, k, n] = weight * terms[0]
    out[first + 1, k, n] = weight * terms[1]
    out[first + 2, k, n] = weight * terms[3]


def _add_values(response: Floats, settings: Floats, row: int, weight: float, predictors: Floats, out: Floats) -> None:
    add_log_densities(Point(response[0, row], response[1, row], link, 0.0), weight, predictors, out)
