"""The dependence of the event's time and the censoring's, and how much the results owe to it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.data.columns import Table
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_choice, collected, listing, warn
from bayesjoint.progress import counted
from bayesjoint.reports.dependence import PROFILE_LIMIT, dependence_table, sensitivity_figure
from bayesjoint.reports.fitted import at_maximum
from bayesjoint.reports.plots import style
from bayesjoint.reports.survival import SurvivalFitted
from bayesjoint.reports.survival.averages import ate, average
from bayesjoint.reports.terms import smoothing_parameters
from bayesjoint.specifications.smoothing import SmoothingOption
from bayesjoint.specifications.survival.curves import Kind
from bayesjoint.specifications.survival.dependence import PAIR, Dependence

#: A profile is flat if the data cannot reject a tau this far from the estimate.
_FAR = 0.3


class _Options(TypedDict, total=False):
    kind: Kind
    times: ArrayLike | None
    data: Table | None
    weights: str | None
    level: float


class _SensitivityOptions(_Options, total=False):
    values: Sequence[object] | None


def _copula_of(fitted: SurvivalFitted) -> Dependence:
    if (found := fitted.specification.dependence) is None:
        raise InputError("this model takes the two times as independent. Give it censoring= and copula='gaussian'.")
    return found


def dependence(fitted: SurvivalFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the dependence of the event's time and the censoring's.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` of the copula's parameter, and Kendall's ``tau`` with
        ``tau_lower`` and ``tau_upper``. It is positive if those who would drop out early would have the event early.
    """
    own = _copula_of(fitted)
    table = dependence_table(fitted.draws, own.values, [PAIR], level)
    if fitted.chains is None and fitted.estimate.faults[own.positions].any():
        table[["se", "lower", "upper", "tau_lower", "tau_upper"]] = np.nan
    return table


def _holding(fitted: SurvivalFitted, tau: float, smoothing: SmoothingOption) -> SurvivalFitted:
    variant = replace(fitted.stated, dependence=_copula_of(fitted).holding(tau))
    with collected(DataWarning):  # The fit has given them.
        chosen, estimate = variant.fit(smoothing)
    return at_maximum(variant, chosen, fitted.options, estimate)


def sensitivity(
    fitted: SurvivalFitted,
    /,
    treatment: str | None = None,
    taus: Sequence[float] | None = None,
    *,
    values: Sequence[object] | None = None,
    **options: Unpack[_Options],
) -> pd.DataFrame:
    """Estimate the population's survival, or a treatment's effect on it, with Kendall's tau held at some values.

    Each is a refit. Its smoothing parameters are chosen anew, since the baselines' shapes depend on the dependence.

    Parameters
    ----------
    treatment : str, optional
        As for `ate`. Without one the estimate is that of `average`.
    taus : sequence of float, optional
        By default those from -0.6 to 0.6 in steps of 0.15 that the copula can have.
    values : pair, optional
        As for `ate`.
    **options
        ``kind``, ``times``, ``data``, ``weights`` and ``level``, as for `ate`. The default time is the median one.

    Returns
    -------
    DataFrame
        The estimate with its interval, the refit's ``loglik`` and whether it ``converged``, by (tau, time).
    """
    for name in options:
        check_choice("option", name, _Options.__annotations__)
    least, most = _copula_of(fitted).taus
    grid = np.arange(-60, 61, 15) / 100 if taus is None else np.asarray(taus, dtype=float)
    allowed = (grid >= least) & (grid <= most)
    if grid.ndim != 1 or not len(grid) or (taus is not None and not allowed.all()):
        raise InputError(f"taus must be a list of values from {least:g} to {most:g} for this copula.")
    if treatment is None and values is not None:
        raise InputError("values are those of a treatment. Name it.")
    if options.get("times") is None:
        times = fitted.specification.follow_up.times
        options["times"] = np.quantile(times, 0.5, weights=fitted.specification.rows.weights, method="inverted_cdf")
    tables = {}
    gains = []
    distinct = dict.fromkeys(grid[allowed].tolist())
    for tau in counted(distinct, len(distinct), "refits"):
        fit = _holding(fitted, tau, fitted.options["smoothing"])
        found = average(fit, **options) if treatment is None else ate(fit, treatment, values=values, **options)
        tables[tau] = found.assign(loglik=fit.estimate.loglik, converged=not fit.stated.explain(fit.estimate))
        # A wigglier baseline always fits better, so each is charged as in the AIC; the dependence itself is not.
        gains.append((fitted.estimate.aic - fit.estimate.aic) / 2 - fitted.estimate.design_effect)
    if failed := [tau for tau, table in tables.items() if not table["converged"].all()]:
        warn(f"The refits at {listing(failed)} did not converge.", ConvergenceWarning)
    table = pd.concat(tables, names=["tau"]).rename_axis(columns=found.columns.name)
    table.attrs["gains"] = gains  # For the plot.
    return table


def plot_sensitivity(
    fitted: SurvivalFitted,
    treatment: str | None = None,
    taus: Sequence[float] | None = None,
    *,
    ax: style.Panels = None,
    **options: Unpack[_SensitivityOptions],
) -> style.Figure:
    """Plot `sensitivity`, which takes the same arguments, beside how well each tau fits.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = sensitivity(fitted, treatment, taus, **options)
    by_time = {f"time {time:.4g}": own.droplevel("time") for time, own in table.groupby("time")}
    has_design = fitted.specification.sampling is not None
    return sensitivity_figure(by_time, table.attrs["gains"], ax, is_effect=treatment is not None, has_design=has_design)


def weak_identification(fitted: SurvivalFitted) -> list[str]:
    """Say if the dependence rests on smoothness alone, or if a fit's profile is flat."""
    specification = fitted.specification
    if (own := specification.dependence) is None:
        return []
    cure = "Report fit().sensitivity() over the values that are plausible, and not this one estimate."
    found = []
    if not specification.baselines["event"].basis.linear:
        found.append(
            "With spline baselines the data barely identify the dependence of the two times: its estimate rests on"
            f" the covariates and on smoothness. {cure}"
        )
    if fitted.chains is not None or fitted.estimate.faults.any():
        return found
    tau = own.values(fitted.estimate.coefficients[None])[0, 1]
    least, most = own.taus
    lowest = fitted.estimate.penalized_loglik - PROFILE_LIMIT * fitted.estimate.design_effect
    held = smoothing_parameters(fitted).to_dict()
    rivals = [
        own.values(peak.coefficients[None])[0, 1] for peak in fitted.estimate.other_maxima if peak.height > lowest
    ]
    probes = [other for other in (tau - _FAR, tau + _FAR) if least <= other <= most]
    heights = specification.rows.remembered(
        "profile of tau", lambda: [_holding(fitted, other, held).estimate.penalized_loglik for other in probes]
    )
    rivals += [other for other, height in zip(probes, heights, strict=True) if height > lowest]
    if rivals:
        others = " or ".join(f"{other:.2f}" for other in rivals)
        found.append(
            f"The likelihood is nearly flat in the dependence of the two times: the data cannot tell a tau of {tau:.2f}"
            f" from {others}. {cure}"
        )
    return found
