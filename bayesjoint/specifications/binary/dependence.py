"""The correlations of a joint binary model: their prior, their limits, and what it means to reach those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.copulas.pairwise import Pairwise
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.numerics import cholesky
from bayesjoint.parameters.blocks import Correlations, ParameterBlock
from bayesjoint.parameters.choices import Choices
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms import Transform
from bayesjoint.specifications.binary.equations import Equations
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

_SHRUNK = (
    "The pairs' correlations did not form a positive definite matrix, and were shrunk until they do, so their"
    " standard errors do not hold. Drop a response that is rare or nearly repeats another."
)


def intercepts(layout: Layout, equations: Equations) -> Integers | None:
    """Find the Cholesky entries at the mean of the covariates, if each has an intercept."""
    wanted = [(name, INTERCEPT) for name in equations.dependence]
    if equations.copula.elliptical and all(owner in layout.owners for owner in wanted):
        return np.array([layout.owners.index(owner) for owner in wanted])
    return None


def blocks(layout: Layout, equations: Equations, choices: Choices) -> list[Correlations]:
    """Give the group of the correlations at the mean of the covariates, if the model has them."""
    if (positions := intercepts(layout, equations)) is None:
        return []
    prior = choices.pick("correlation", [], ["correlation"], Prior("lkj", (1.0,)))
    return [Correlations(positions, equations.pairs, prior, np.ones(len(positions)))]


def fisher_transforms(layout: Layout, equations: Equations) -> list[Transform]:
    """Draw constant correlations on Fisher's scale."""
    positions = intercepts(layout, equations)
    if positions is None or equations.columns_of(equations.dependence):
        return []
    return [Transform(positions, cholesky.to_partial, cholesky.from_partial)]


def limits(layout: Layout, equations: Equations) -> Floats:
    """Bound the unpenalized coefficients of the dependence, so that a search towards ±1 ends."""
    bounds = np.full(len(layout), np.inf)
    for name, (_, bound) in zip(equations.dependence, equations.copula.scales, strict=True):
        bounds[layout.parametric_positions(name)] = bound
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


def explain(
    estimate: Estimate, layout: Layout, equations: Equations, loglik: LogLikelihood
) -> tuple[list[str], Integers]:
    """Name correlations that run to their boundary, and give the faults that this does not account for."""
    faults = estimate.faults.copy()
    own = np.array([equation in equations.dependence for equation, _ in layout.owners])
    if not (own & (faults != Fault.NONE) & (faults != Fault.UNSETTLED)).any():
        return [], faults
    entries = loglik.design(estimate.coefficients)[len(equations.links) :]
    ends = dict(zip(equations.dependence, equations.copula.boundary(entries), strict=True))
    if isinstance(equations.copula, Pairwise) and not any(ends.values()):
        faults[own] = Fault.NONE
        return [_SHRUNK], faults
    if not any(ends.values()):
        return [], faults
    faults[own | (faults == Fault.UNFINISHED)] = Fault.NONE
    if not equations.copula.elliptical:
        told = "The standard errors do not hold, because the dependence of {} runs to {}."
        return [told.format(name, end) for name, end in ends.items() if end], faults
    values = cholesky.correlations(entries)
    extreme = values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
    found = [
        f"{pair} runs to {value:+.0f}"
        for pair, value in zip(equations.pairs, extreme, strict=True)
        if abs(value) > 0.995
    ]
    what = f"The correlation of {' and that of '.join(found)}" if found else ""
    what = (
        what or f"The correlations of {listing(equations.pairs)} run to a singular matrix (a partial correlation of ±1)"
    )
    where = " in some rows" if equations.columns_of(equations.dependence) else ""
    cure = (
        "Simplify dependence="
        if where
        else "Look for a pattern of outcomes that never occurs; set correlation_prior='ridge'"
    )
    return [f"{what}{where}, so the standard errors do not hold. {cure}, or use sample()."], faults
