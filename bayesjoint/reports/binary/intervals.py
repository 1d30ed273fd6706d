"""The dependence of a joint binary fit, with profile-likelihood intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayesjoint.arrays import Floats
from bayesjoint.copulas.archimedean import Archimedean
from bayesjoint.copulas.base import Copula
from bayesjoint.errors import ConvergenceWarning, InputError, warn
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.profile import Profile, Surface
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.binary.predictions import dependence
from bayesjoint.reports.binary.refits import warn_if_beaten
from bayesjoint.reports.tables import tail_probabilities
from bayesjoint.specifications.binary.profiles import in_taus, to_taus
from bayesjoint.specifications.binary.variants import has_dependence_priors


def fitted_dependence(fitted: BinaryFitted, *, level: float = 0.95, profile: bool = False) -> pd.DataFrame:
    """Tabulate the dependence of each pair of responses, averaged over the fitted rows.

    Parameters
    ----------
    level : float
        The probability in each interval.
    profile : bool
        Give profile-likelihood intervals, which hold with a weak instrument and at the boundary. They span all
        values that a likelihood-ratio test would not reject, and a warning names any gap. The smoothing
        parameters are held, and any prior on the correlations is left out. The dependence must be constant.

    Returns
    -------
    DataFrame
        A row for each pair: ``estimate``, ``se``, ``lower`` and ``upper`` of the correlation, or of the
        copula's parameter, and Kendall's ``tau`` with ``tau_lower`` and ``tau_upper``.
    """
    specification = fitted.specification
    equations = specification.equations
    table = dependence(fitted, level=level)
    if any(fitted.estimate.faults[specification.layout.positions[name]].any() for name in equations.dependence):
        table[["se", "lower", "upper", "tau_lower", "tau_upper"]] = np.nan
    for pair, region in enumerate(_profile_regions(fitted, level) if profile else ()):
        # A region is empty if it lies wholly beyond the range that is profiled.
        ends, taus = _dependence_at(equations.copula, pair, np.ravel(region or np.nan))
        name = equations.pairs[pair]
        table.loc[name, ["lower", "upper", "tau_lower", "tau_upper"]] = ends[0], ends[-1], taus.min(), taus.max()
        if len(region) > 1:
            pieces = " and ".join(f"{low:.3f} to {high:.3f}" for low, high in ends.reshape(-1, 2))
            warn(
                f"The {100 * level:g}% profile region of {name} is not one interval: it is {pieces}. The table's"
                " interval spans the gap.",
                ConvergenceWarning,
            )
    return table


def _profile_regions(fitted: BinaryFitted, level: float) -> list[list[tuple[float, float]]]:
    """Give each pair's intervals in the coordinate of its own profile."""
    specification = fitted.specification
    layout = specification.layout
    equations = specification.equations
    copula = specification.copula
    sizes = {len(layout.positions[name]) for name in equations.dependence}
    if equations.composite or sizes != {1} or equations.dependence_columns:
        raise InputError(
            "profile=True needs a constant dependence of two or three responses. Leave it out, or leave out"
            " dependence=."
        )
    if isinstance(copula, Archimedean) and copula.inner:
        raise InputError("profile=True is not available for a nested copula. Leave it out, or use sample().")
    strengths = fitted.estimate.smoothing_parameters
    blocks = [block for block in specification.blocks if not isinstance(block, Correlations)]
    problem = replace(specification, blocks=blocks).problem()
    every = in_taus(layout, equations, range(len(equations.dependence)))
    top = fit_highest(problem, fitted.estimate.coefficients, Smoothing("aic", strengths), every)
    maxima = [top.coefficients, *(peak.coefficients for peak in top.other_maxima)]
    lowest = top.penalized_loglik - chdtri(1, 2 * tail_probabilities(level)[0]) / 2
    regions = []
    for pair in copula.pairs:
        change = in_taus(layout, equations, [copula.slot_of(pair)])
        curve = Profile(Surface.of(problem, strengths, change), change.profiled[0])
        regions.append(curve.region([change.coordinates(vector) for vector in maxima], lowest))
    if not has_dependence_priors(specification):
        warn_if_beaten(fitted, top.penalized_loglik, "A new search")
    return regions


def _dependence_at(copula: Copula, pair: int, taus: Floats) -> tuple[Floats, Floats]:
    """Give a pair's parameter and Kendall's tau at values of its profile's coordinate, which may be infinite."""
    scale = copula.scales[copula.slot_of(copula.pairs[pair])]
    count = len(copula.slots)
    with np.errstate(divide="ignore"):
        predictors = to_taus(np.arange(count), [scale] * count).backward(taus.clip(0 if scale.positive else -1, 1))
    # The first correlation alone is a function of its own predictor.
    parameters, kendall = np.round(copula.pairwise(predictors), 12)[:, 0 if copula.elliptical else pair]
    return np.where(np.abs(parameters) > 1e15, np.copysign(np.inf, parameters), parameters), kendall
