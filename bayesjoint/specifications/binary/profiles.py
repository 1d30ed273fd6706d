"""Where a joint binary likelihood can have several maxima, and the coordinates in which it is profiled."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayesjoint.copulas.scales import STRONGEST, TauScale
from bayesjoint.estimation.profile import Reparametrization
from bayesjoint.numerics import cholesky
from bayesjoint.specifications.binary.dependence import intercepts
from bayesjoint.specifications.binary.equations import Equations
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT


def searched(layout: Layout, equations: Equations) -> Reparametrization | None:
    """Give the profiles along which to look for other maxima, if there are any.

    They are those of the dependence between a response and its regressor or selector. Only the instruments tell that
    dependence from the regressor's own effect, or from the intercept.
    """
    structure = equations.structure
    slots = set()
    for place, name in enumerate(structure.responses if equations.dependence else ()):
        for cause in structure.parents[name] + structure.selectors[name]:
            slots.add(equations.copula.slot_of(tuple(sorted((structure.responses.index(cause), place)))))
    change = in_taus(layout, equations, sorted(slots)) if slots else None
    return _with_slopes(change, layout, equations) if change and len(change.profiled) else None


def _with_slopes(change: Reparametrization, layout: Layout, equations: Equations) -> Reparametrization:
    """Add the dependence's unpenalized slopes, relative to their intercept, since near ±1 they grow with it."""
    slopes = []
    owners = []
    units = []
    for name, scale in zip(equations.dependence, equations.copula.tau_scales, strict=True):
        if (name, INTERCEPT) in layout.owners and not scale.positive:
            intercept = layout.owners.index((name, INTERCEPT))
            own = [at for at in layout.positions[name] if at != intercept and not layout.penalties[:, at].any()]
            slopes += own
            owners += [change.positions.tolist().index(intercept)] * len(own)
            units += [scale.unit] * len(own)
    if not slopes:
        return change
    count = len(change.positions)
    ends = np.full(len(slopes), STRONGEST)

    def sizes(levels: Any) -> Any:
        return np.sqrt(np.square(units)[:, None] + levels[owners] ** 2)

    def forward(values: Any) -> Any:
        return np.vstack([change.forward(values[:count]), TauScale().tau(values[count:] / sizes(values))])

    def backward(taus: Any) -> Any:
        levels = change.backward(taus[:count])
        return np.vstack([levels, TauScale().predictor(taus[count:]) * sizes(levels)])

    lower = np.append(change.lower, -ends)
    upper = np.append(change.upper, ends)
    return Reparametrization(np.append(change.positions, slopes), forward, backward, lower, upper, change.profiled)


def in_taus(layout: Layout, equations: Equations, slots: Sequence[int]) -> Reparametrization:
    """Put each dependence predictor's level on the scale of Kendall's tau, and profile those of some slots.

    Three correlations become two taus and a partial one, so that each may take any value. A slot that is profiled
    alone is never the partial one.
    """
    positions = []
    scales = []
    profiled = []
    for slot, (name, scale) in enumerate(zip(equations.dependence, equations.copula.tau_scales, strict=True)):
        has_intercept = (name, INTERCEPT) in layout.owners
        levels = [layout.owners.index((name, INTERCEPT))] if has_intercept else list(layout.parametric_positions(name))
        positions += levels
        scales += [scale] * len(levels)
        profiled += levels * (slot in slots)
    forward = partial(_to_taus, scales)
    backward = partial(_from_taus, scales)
    if len(positions) == 3 and intercepts(layout, equations) is not None:
        order = [2, 1, 0] if list(slots) == [2] else [0, 1, 2]
        forward = partial(_to_partial_taus, order)
        backward = partial(_from_partial_taus, order)
    lower = np.array([scale.lowest for scale in scales])
    upper = np.full(len(scales), STRONGEST)
    return Reparametrization(np.array(positions, np.intp), forward, backward, lower, upper, np.array(profiled, np.intp))


def _to_taus(scales: Sequence[TauScale], predictors: Any) -> Any:
    return np.stack([scale.tau(values) for scale, values in zip(scales, predictors, strict=True)])


def _from_taus(scales: Sequence[TauScale], taus: Any) -> Any:
    return np.stack([scale.predictor(values) for scale, values in zip(scales, taus, strict=True)])


def _reordered(order: list[int], entries: Any) -> Any:
    """Give the Cholesky entries with the pairs in another order, which is its own inverse."""
    return entries if order == sorted(order) else cholesky.entries(cholesky.correlations(entries)[order])


def _to_partial_taus(order: list[int], entries: Any) -> Any:
    return TauScale().tau(np.sinh(cholesky.to_partial(_reordered(order, entries))))[order]


def _from_partial_taus(order: list[int], taus: Any) -> Any:
    return _reordered(order, cholesky.from_partial(np.arcsinh(TauScale().predictor(taus[order]))))
