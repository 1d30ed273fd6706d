"""Where a joint binary likelihood can have several maxima, and the coordinates in which it is profiled."""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Integers, Numbers
from bayesjoint.copulas.base import Scale
from bayesjoint.estimation.coordinates import composed
from bayesjoint.estimation.profile import ProfileCoordinates
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.binary.dependence import intercepts
from bayesjoint.specifications.binary.equations import Equations
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

#: The taus that stand for the ends of a range. The stronger is a correlation of 0.9995.
_WEAKEST = 0.002
_STRONGEST = 0.98


def searched(layout: Layout, equations: Equations) -> ProfileCoordinates | None:
    """Give the profiles along which to look for other maxima, if there are any.

    They are those of the dependence between a response and its regressor or selector. Only the instruments tell that
    dependence from the regressor's own effect, or from the intercept.
    """
    structure = equations.structure
    slots = set()
    for place, name in enumerate(structure.responses if equations.dependence else ()):
        for cause in structure.causes(name):
            slots.add(equations.copula.slot_of(tuple(sorted((structure.responses.index(cause), place)))))
    change = in_taus(layout, equations, sorted(slots), with_slopes=True) if slots else None
    return change if change and len(change.profiled) else None


def in_taus(
    layout: Layout, equations: Equations, slots: Sequence[int], *, with_slopes: bool = False
) -> ProfileCoordinates:
    """Put each dependence predictor's level on the scale of Kendall's tau, and profile those of some slots.

    Cholesky entries become partial taus, so that each may take any value. A slot that is profiled alone is
    conditioned on nothing. ``with_slopes`` adds the unpenalized slopes.
    """
    scales: dict[int, Scale] = {}
    profiled = []
    steps = []
    for slot, (name, scale) in enumerate(zip(equations.dependence, equations.copula.scales, strict=True)):
        has_intercept = (name, INTERCEPT) in layout.owners
        levels = [layout.owners.index((name, INTERCEPT))] if has_intercept else list(layout.parametric_positions(name))
        scales |= dict.fromkeys(levels, scale)
        profiled += levels * (slot in slots)
        slopes = [at for at in layout.positions[name] if at not in levels and not layout.penalties[:, at].any()]
        if with_slopes and slopes and has_intercept and not scale.positive:
            scales |= dict.fromkeys(slopes, Scale())
            steps.append(_relative_slopes(np.array(levels + slopes), scale.tau_unit))
    if (entries := intercepts(layout, equations)) is not None and len(entries) > 1:
        pairs = equations.copula.pairs
        alone = pairs[slots[0]] if len(slots) == 1 else pairs[0]
        steps.append(_partial_entries(entries, pairs, 0 if 0 in alone else alone[1]))
    change = composed(*steps, to_taus(np.array(list(scales), np.intp), list(scales.values())))
    lower = np.array([_WEAKEST if scale.positive else -_STRONGEST for scale in scales.values()])
    upper = np.full(len(scales), _STRONGEST)
    return ProfileCoordinates(change.positions, change.forward, change.backward, lower, upper, profiled)


def to_taus(positions: Integers, scales: Sequence[Scale]) -> Reparametrization:
    """Put predictors on the scale of Kendall's tau: exactly for the correlation of two responses, or else nearly."""
    units = np.array([scale.tau_unit for scale in scales])[:, None]
    positive = np.array([scale.positive for scale in scales], bool)[:, None]

    def forward(predictors: Numbers) -> Numbers:
        parameters = np.exp(predictors, out=predictors.copy(), where=positive)
        return np.asarray(2 / np.pi * np.arctan(parameters / units))

    def backward(taus: Numbers) -> Numbers:
        parameters = units * np.tan(np.pi / 2 * taus)
        return np.asarray(np.log(parameters, out=parameters, where=positive))

    return Reparametrization(positions, forward, backward)


def _relative_slopes(positions: Integers, unit: float) -> Reparametrization:
    """Divide slopes by the size of their intercept, which comes first, since near ±1 they grow with it."""

    def scaled(values: Numbers, power: float) -> Numbers:
        return np.vstack([values[0], values[1:] * (unit**2 + values[0] ** 2) ** power])

    return Reparametrization(positions, lambda values: scaled(values, -0.5), lambda values: scaled(values, 0.5))


def _partial_entries(positions: Integers, pairs: list[tuple[int, ...]], first: int) -> Reparametrization:
    """Give each pair the entry that two responses with its partial correlation would have.

    The response ``first`` swaps places with response 0, so that its pairs are conditioned on nothing.
    """
    swap = {0: first, first: 0}
    order = [pairs.index(tuple(sorted(swap.get(j, j) for j in pair))) for pair in pairs]

    def swapped(entries: Numbers) -> Numbers:
        return cholesky.entries(cholesky.correlations(entries)[order]) if first else entries

    return Reparametrization(
        positions,
        lambda entries: np.sinh(cholesky.to_partial(swapped(entries)))[order],
        lambda values: swapped(cholesky.from_partial(np.arcsinh(values[order]))),
    )
