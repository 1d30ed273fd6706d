"""What the profiles of a joint model's dependence tell: intervals, and second maxima or modes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayesjoint.arrays import Floats
from bayesjoint.copulas.archimedean import Archimedean
from bayesjoint.copulas.base import Copula
from bayesjoint.errors import ConvergenceWarning, InputError, warn
from bayesjoint.estimation.estimate import Peak
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.profile import Profile, Surface
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import Correlations
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.parameters import dependence, mean_dependence
from bayesjoint.reports.joint.refits import warn_if_beaten
from bayesjoint.reports.tables import tail_probabilities
from bayesjoint.specifications.joint.dependence import in_taus
from bayesjoint.specifications.joint.variants import has_dependence_priors
from bayesjoint.specifications.taus import to_taus

#: A second maximum is close if its likelihood is over a twentieth of the first's.
_CLOSE = np.log(20)


def fitted_dependence(fitted: JointFitted, *, level: float = 0.95, profile: bool = False) -> pd.DataFrame:
    """Tabulate the dependence of each pair of responses, averaged over the fitted rows.

    Parameters
    ----------
    level : float
        The probability in each interval.
    profile : bool
        Give profile-likelihood intervals, which hold with a weak instrument and at the boundary. They span all
        values that a likelihood-ratio test would not reject, and a warning names any gap. The smoothing
        parameters are held, and any prior on the correlations is left out. The dependence must be constant,
        and the model without a sampling design.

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


def _profile_regions(fitted: JointFitted, level: float) -> list[list[tuple[float, float]]]:
    """Give each pair's intervals in the coordinate of its own profile."""
    specification = fitted.specification
    layout = specification.layout
    equations = specification.equations
    copula = specification.copula
    if specification.sampling:
        raise InputError(
            "profile=True inverts a likelihood-ratio test, which does not hold under a sampling design. Leave it out"
            " for Wald intervals, and see sensitivity() if the instrument is weak."
        )
    sizes = {len(layout.positions[name]) for name in equations.dependence}
    if equations.composite or sizes != {1} or equations.dependence_columns:
        raise InputError(
            "profile=True needs a constant dependence of two or three responses. Leave it out, or leave out"
            " dependence=."
        )
    if equations.unidentified and len(equations.margins) > 3:
        raise InputError("profile=True takes switching regimes only in three equations. Leave it out, or use sample().")
    if isinstance(copula, Archimedean) and copula.inner:
        raise InputError("profile=True is not available for a nested copula. Leave it out, or use sample().")
    strengths = fitted.estimate.smoothing_parameters
    blocks = [block for block in specification.blocks if not isinstance(block, Correlations)]
    problem = replace(specification, blocks=blocks).problem()
    every = in_taus(
        layout, equations, [j for j, y in enumerate(equations.dependence) if y not in equations.unidentified]
    )
    top = fit_highest(problem, fitted.estimate.coefficients, Smoothing("aic", strengths), every)
    maxima = [top.coefficients, *(peak.coefficients for peak in top.other_maxima)]
    lowest = top.penalized_loglik - chdtri(1, 2 * tail_probabilities(level)[0]) / 2
    regions = []
    for pair in copula.pairs[: len(equations.pairs)]:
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


def close_maxima(fitted: JointFitted) -> Iterator[str]:
    """Describe the next highest maximum, if it is close."""
    for peak in fitted.estimate.other_maxima[:1]:
        gap = fitted.estimate.penalized_loglik - peak.height
        if gap < _CLOSE * fitted.estimate.design_effect:
            advice = "sensitivity()" if fitted.specification.sampling else "dependence(profile=True) and sensitivity()"
            yield (
                f"The likelihood has a second maximum, only {gap:.2f} lower in its log, {_where(fitted, peak)}. The"
                " data barely tell the two apart, and the standard errors describe only the first. See"
                f" {advice}, or find a stronger instrument."
            )


def missed_modes(fitted: JointFitted) -> Iterator[str]:
    """Describe each lesser mode unless all chains went back and forth between it and the first."""
    mode = fitted.estimate
    for peak in mode.other_maxima:
        change = in_taus(fitted.specification.layout, fitted.specification.equations, ())
        there, here = change.forward(np.stack([peak.coefficients, mode.coefficients])[:, change.positions].T).T
        drawn = change.forward(fitted.draws.vectors[:, change.positions].T).T
        progress = ((drawn - here) @ (there - here) / np.sum((there - here) ** 2)).reshape(len(fitted.draws.chains), -1)
        if missed := np.count_nonzero((progress.max(axis=1) < 1) | (progress.min(axis=1) > 0)):
            yield (
                f"The posterior has a second mode, {mode.penalized_loglik - peak.height:.2f} lower in log density,"
                f" {_where(fitted, peak)}, and {missed} of {len(progress)} chains did not reach both. The draws may"
                " give it too little weight or too much. Raise draws, state a prior for the correlation, or see"
                " fit().sensitivity()."
            )


def _where(fitted: JointFitted, peak: Peak) -> str:
    """Name the pairs whose dependence differs most between a peak and the highest."""
    pairs = fitted.specification.equations.pairs
    both = np.stack([peak.coefficients, fitted.estimate.coefficients])
    there, here = mean_dependence(fitted)(both)[:, : len(pairs)]
    gaps = np.abs(there - here)
    moved = np.flatnonzero(gaps >= gaps.max() / 2)
    places = [f"{pairs[j]} is {there[j]:.2f} rather than {here[j]:.2f}" for j in moved]
    return f"where the {fitted.specification.copula.parameter_name} of {' and that of '.join(places)}"
