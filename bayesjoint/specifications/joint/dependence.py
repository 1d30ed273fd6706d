"""The dependence of a joint model: the coordinates in which it is profiled, and the ends of its range."""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.copulas.base import Scale
from bayesjoint.errors import listing
from bayesjoint.estimation.coordinates import composed
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.profile import ProfileCoordinates
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.joint import composite
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.taus import tau_limits, to_taus
from bayesjoint.terms.design import Design
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT


def intercepts(layout: Layout, equations: Equations) -> Integers | None:
    """Find the Cholesky entries at the mean of the covariates, if each has an intercept."""
    wanted = [(name, INTERCEPT) for name in equations.dependence]
    if equations.copula.elliptical and not equations.composite and all(owner in layout.owners for owner in wanted):
        return np.array([layout.owners.index(owner) for owner in wanted])
    return None


def correlation_blocks(layout: Layout, equations: Equations, choices: Choices) -> list[Correlations]:
    """Give those entries their prior, if there are any."""
    if (entries := intercepts(layout, equations)) is None:
        return []
    prior = choices.pick("correlation", [], ["correlation"], Prior("lkj", (1.0,)))
    together = equations.together
    labels = [name if seen else f"{name} (not identified)" for name, seen in together.items()]
    unidentified = [number for number, seen in enumerate(together.values()) if not seen]
    return [Correlations(entries, labels, prior, np.ones(len(entries)), unidentified)]


def searched(layout: Layout, equations: Equations) -> ProfileCoordinates | None:
    """Give the profiles along which to look for other maxima, if there are any.

    They are those of the dependence between a response and its regressor or selector. Only the instruments tell that
    dependence from the regressor's own effect, or from the intercept.
    """
    structure = equations.structure
    place = structure.responses.index
    pairs = [sorted((place(cause), place(name))) for name in structure.responses for cause in structure.causes(name)]
    slots = {equations.copula.slot_of(tuple(pair)) for pair in pairs if equations.dependence}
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
    lower, upper = tau_limits(list(scales.values()))
    free = np.array([layout.owners[at][0] not in equations.unidentified for at in scales])
    return ProfileCoordinates(change.positions, change.forward, change.backward, lower * free, upper * free, profiled)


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


def explain(estimate: Estimate, layout: Layout, equations: Equations, design: Design) -> tuple[list[str], Integers]:
    """Name correlations that run to their boundary, and give the faults that this does not account for."""
    faults = estimate.faults.copy()
    own = np.array([equation in equations.dependence for equation, _ in layout.owners])
    if not (own & (faults != Fault.NONE) & (faults != Fault.UNSETTLED)).any():
        return [], faults
    predictors = design(estimate.coefficients)[equations.dependence_places]
    ends = composite.boundary(predictors) if equations.composite else equations.copula.boundary(predictors)
    if equations.composite and not any(ends):
        faults[own] = Fault.NONE
        return [composite.SHRUNK], faults
    if not any(ends):
        return [], faults
    faults[own | (faults == Fault.UNFINISHED)] = Fault.NONE
    if equations.copula.elliptical and not equations.composite:
        return [_singular(cholesky.correlations(predictors), equations)], faults
    told = "The standard errors do not hold, because the dependence of {} runs to {}."
    return [told.format(name, end) for name, end in zip(equations.dependence, ends, strict=True) if end], faults


def _singular(correlations: Floats, equations: Equations) -> str:
    """Say how the correlations (pairs, rows) have left the valid matrices."""
    extremes = {
        pair: values[abs(values).argmax()] for pair, values in zip(equations.together, correlations, strict=True)
    }
    if found := [f"{pair} runs to {value:+.0f}" for pair, value in extremes.items() if abs(value) > 0.995]:
        what = f"The correlation of {' and that of '.join(found)}"
    else:
        what = f"The correlations of {listing(equations.pairs)} run to a singular matrix (a partial correlation of ±1)"
    if equations.dependence_columns:
        return f"{what} in some rows, so the standard errors do not hold. Simplify dependence=, or use sample()."
    return (
        f"{what}, so the standard errors do not hold. Look for a pattern of outcomes that never occurs; set"
        " correlation_prior='ridge', or use sample()."
    )
