"""The correlations of a joint binary model: their prior, their limits, and what it means to reach those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.blocks import Correlations, ParameterBlock
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.binary import composite
from bayesjoint.specifications.binary.equations import Equations
from bayesjoint.terms.design import Design
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT


def intercepts(layout: Layout, equations: Equations) -> Integers | None:
    """Find the Cholesky entries at the mean of the covariates, if each has an intercept."""
    wanted = [(name, INTERCEPT) for name in equations.dependence]
    if equations.copula.elliptical and not equations.composite and all(owner in layout.owners for owner in wanted):
        return np.array([layout.owners.index(owner) for owner in wanted])
    return None


def blocks(layout: Layout, equations: Equations, choices: Choices) -> list[Correlations]:
    """Give the block of the correlations at the mean of the covariates, if the model has them."""
    if (positions := intercepts(layout, equations)) is None:
        return []
    prior = choices.pick("correlation", [], ["correlation"], Prior("lkj", (1.0,)))
    return [Correlations(positions, equations.pairs, prior, np.ones(len(positions)))]


def fisher_transforms(layout: Layout, equations: Equations) -> list[Reparametrization]:
    """Draw constant correlations on Fisher's scale."""
    positions = intercepts(layout, equations)
    if positions is None or equations.dependence_columns:
        return []
    return [Reparametrization(positions, cholesky.to_partial, cholesky.from_partial)]


def limits(layout: Layout, equations: Equations) -> Floats:
    """Bound the unpenalized coefficients of the dependence, so that a search towards ±1 ends."""
    bounds = np.full(len(layout), np.inf)
    for name, scale in zip(equations.dependence, equations.copula.scales, strict=True):
        bounds[layout.parametric_positions(name)] = scale.bound
    return bounds


def with_interior_mode(blocks: Sequence[ParameterBlock]) -> list[ParameterBlock]:
    """Give priors whose mode is smooth and inside the valid matrices, as it is in the sampler's coordinates."""
    found = list(blocks)
    for place, block in enumerate(blocks):
        if isinstance(block, Correlations):
            if block.prior.family == "laplace":
                sd = np.sqrt(2 * np.mean((block.prior.arguments[1] / block.weights) ** 2))
                found[place] = replace(block, prior=Prior("normal", (0.0, float(sd))))
            found.append(replace(block, prior=Prior("lkj", (2.0,))))
    return found


def explain(estimate: Estimate, layout: Layout, equations: Equations, design: Design) -> tuple[list[str], Integers]:
    """Name correlations that run to their boundary, and give the faults that this does not account for."""
    faults = estimate.faults.copy()
    own = np.array([equation in equations.dependence for equation, _ in layout.owners])
    if not (own & (faults != Fault.NONE) & (faults != Fault.UNSETTLED)).any():
        return [], faults
    predictors = design(estimate.coefficients)[len(equations.families) :]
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
    extremes = {pair: values[abs(values).argmax()] for pair, values in zip(equations.pairs, correlations, strict=True)}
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
