"""Profile-likelihood intervals for the dependence of a joint binary model."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.profile import Profile, Surface
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.reports.tables import tail_probabilities
from bayesjoint.specifications.binary.equations import Equations
from bayesjoint.specifications.binary.profiles import in_taus
from bayesjoint.specifications.binary.specification import BinarySpecification


def profile_regions(
    specification: BinarySpecification, estimate: Estimate, level: float
) -> tuple[float, list[list[tuple[float, float]]]]:
    """Give the top of the profiles, and each pair's intervals in the coordinate of its own."""
    layout = specification.layout
    equations = specification.equations
    copula = specification.copula
    constant = all(len(layout.positions[name]) == 1 for name in equations.dependence)
    if (
        specification.composite
        or not equations.dependence
        or not constant
        or equations.columns_of(equations.dependence)
    ):
        raise InputError(
            "profile=True needs a constant dependence of two or three responses. Leave it out, or leave out"
            " dependence=."
        )
    if getattr(copula, "inner", ()):
        raise InputError("profile=True is not available for a nested copula. Leave it out, or use sample().")
    strengths = estimate.smoothing_parameters
    problem = replace(
        specification, blocks=[b for b in specification.blocks if not isinstance(b, Correlations)]
    ).problem()
    every = in_taus(layout, equations, range(len(equations.dependence)))
    top = fit_highest(problem, estimate.coefficients, Smoothing("aic", strengths), every)
    maxima = [top.coefficients, *(peak.coefficients for peak in top.other_maxima)]
    lowest = top.penalized_loglik - chdtri(1, 2 * tail_probabilities(level)[0]) / 2
    regions = []
    for pair in copula.pairs:
        change = in_taus(layout, equations, [copula.slot_of(pair)])
        curve = Profile(Surface.of(problem, strengths, change), int(change.profiled[0]))
        regions.append(curve.region([change.coordinates(vector) for vector in maxima], lowest))
    return top.penalized_loglik, regions


def dependence_at(equations: Equations, pair: int, taus: Floats) -> tuple[Floats, Floats]:
    """Give a pair's parameter and Kendall's tau at values of its profile's coordinate, which may be infinite."""
    copula = equations.copula
    scale = copula.tau_scales[copula.slot_of(copula.pairs[pair])]
    with np.errstate(divide="ignore"):
        predictors = scale.predictor(np.clip(taus, 0 if scale.positive else -1, 1))
    # The first correlation alone is a function of its own predictor.
    found = np.array(copula.pairwise(np.tile(predictors, (len(copula.slots), 1))))[:, 0 if copula.elliptical else pair]
    parameters, kendall = found.round(12)
    return np.where(np.abs(parameters) > 1e15, np.copysign(np.inf, parameters), parameters), kendall
