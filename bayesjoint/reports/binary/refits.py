"""The reports of a joint binary fit that need further fits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.copulas import pairwise
from bayesjoint.copulas.elliptical import Gaussian, StudentT
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_choice, listing, warn
from bayesjoint.reports.binary.effects import ate
from bayesjoint.reports.binary.independence import null_weights, preset_smoothing
from bayesjoint.reports.binary.intervals import dependence_at, profile_regions
from bayesjoint.reports.binary.predictions import dependence
from bayesjoint.reports.fitted import Fitted, at_maximum
from bayesjoint.reports.smooth_test import weighted_chi_square_tail
from bayesjoint.reports.terms import smoothing_parameters
from bayesjoint.specifications.binary.specification import BinarySpecification
from bayesjoint.specifications.binary.variants import (
    has_dependence_priors,
    holding,
    independent,
    shared_smoothing,
    stated_smoothing,
    variant,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A refit beats a fit if its penalized log-likelihood is higher by this much.
_BEATEN = 1e-3


def fitted_dependence(
    fitted: Fitted[BinarySpecification], *, level: float = 0.95, profile: bool = False
) -> pd.DataFrame:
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
    equations = fitted.specification.equations
    table = dependence(fitted, level=level)
    if any(fitted.estimate.faults[fitted.specification.layout.positions[name]].any() for name in equations.dependence):
        table[["se", "lower", "upper", "tau_lower", "tau_upper"]] = np.nan
    if not profile:
        return table
    top, regions = profile_regions(fitted.specification, fitted.estimate, level)
    if not has_dependence_priors(fitted.specification):
        _warn_if_beaten(fitted, top, "A new search")
    for pair, region in enumerate(regions):
        ends, taus = dependence_at(equations, pair, np.ravel(region))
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


def independence_test(fitted: Fitted[BinarySpecification], pair: Sequence[str] | None = None) -> pd.Series:
    """Test by the likelihood ratio that all correlations, or one, are zero.

    Both models are fitted at this fit's smoothing parameters and without any prior on the correlations,
    and their penalized log-likelihoods are compared. A smooth in the tested dependence gets two degrees of
    freedom beyond its trend, unless its smoothing parameter was fixed: one chosen from the data would make
    the test reject too often.

    Parameters
    ----------
    pair : sequence of str, optional
        Two responses. By default all pairs are tested together.

    Returns
    -------
    Series
        ``statistic``, ``df`` and ``p_value``.
    """
    equations = fitted.specification.equations
    layout = fitted.specification.layout
    if not equations.dependence:
        raise InputError("the model has no dependence to test.")
    if fitted.specification.composite:
        pairwise.refuse()
    copula = fitted.specification.copula
    if pair is None and not isinstance(copula, Gaussian) and not getattr(copula, "two_sided", False):
        raise InputError(
            f"independence is not inside the range of the {copula.label}, so this test does not hold. Test with"
            " copula='gaussian', or use the intervals of dependence()."
        )
    tested = equations.dependence if pair is None else ["~".join(_pair(fitted, pair))]
    if pair is not None and tested[0] != equations.pairs[0] and equations.columns_of(equations.dependence):
        raise InputError("with dependence=, only the first pair can be tested alone. List its formulas first.")
    specification = (
        variant(fitted.specification, copula="gaussian")
        if isinstance(copula, StudentT)
        else variant(fitted.specification)
    )
    if isinstance(copula, StudentT):
        warn(
            "Under Student's t, zero correlation is not independence, so this test is made with the Gaussian"
            " copula. For the correlation under Student's t, use dependence(profile=True).",
            DataWarning,
        )
    null = _refit(
        fitted, independent(specification) if pair is None else holding(specification, _pair(fitted, pair), 0.0)
    )
    positions = np.concatenate([layout.positions[name] for name in tested])
    strengths = stated_smoothing(fitted.stated, fitted.options["smoothing"])
    chosen = pd.Series(preset_smoothing(specification, positions, null.estimate), strengths.index)[strengths.isna()]
    preset = shared_smoothing(chosen, specification)
    full = _refit(fitted, specification, preset)
    if not (preset or has_dependence_priors(fitted.specification) or isinstance(copula, StudentT)):
        _warn_if_beaten(fitted, full.estimate.penalized_loglik, "The test's refit")
    for name, fit in (("restricted", null), ("full", full)):
        for problem in fit.stated.explain(fit.estimate)[:1]:
            warn(f"The test may not hold. In its {name} model: {problem}", ConvergenceWarning)
    statistic = 2 * (full.estimate.penalized_loglik - null.estimate.penalized_loglik)
    weights = null_weights(specification, positions, full.estimate)
    p_value = weighted_chi_square_tail(weights, statistic)
    if statistic < -2 * _BEATEN:
        p_value = np.nan
        warn(
            f"The restricted model beats the full one by {-statistic / 2:.3g} in log-likelihood, so there is no"
            " p-value. Check that dependence= can be zero in every row, or simplify it.",
            ConvergenceWarning,
        )
    values = {"statistic": statistic, "df": weights.sum(), "p_value": p_value}
    return pd.Series(values, name=f"independence of {', '.join(tested)}")


def sensitivity(
    fitted: Fitted[BinarySpecification],
    /,
    treatment: str,
    outcome: str,
    correlations: Sequence[float] | None = None,
    *,
    pair: Sequence[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate a treatment effect with one correlation held at each value of a grid.

    Each is a refit at this fit's smoothing parameters, without any prior on the other correlations. A warning
    says if one of them fits better than the unrestricted model.

    Parameters
    ----------
    treatment, outcome : str
        As for `ate`.
    correlations : sequence of float, optional
        By default -0.8 to 0.8 in steps of 0.1.
    pair : sequence of str, optional
        The responses whose correlation is held. By default the treatment and the outcome.
    **options
        ``effect``, ``treated``, ``data``, ``weights`` and ``level``, as for `ate`.

    Returns
    -------
    DataFrame
        The effect with its interval, the refit's ``loglik`` and whether it ``converged``, by correlation.
    """
    return _sensitivity(fitted, treatment, outcome, correlations, pair=pair, **options)[0]


def _sensitivity(
    fitted: Fitted[BinarySpecification],
    treatment: str,
    outcome: str,
    correlations: Sequence[float] | None = None,
    *,
    pair: Sequence[str] | None = None,
    **options: Any,
) -> tuple[pd.DataFrame, pd.Series]:
    """Give that table, and each refit's penalized log-likelihood less that of the unrestricted fit."""
    for name in options:
        check_choice("option", name, ("effect", "treated", "data", "weights", "level"))
    held = _pair(fitted, pair or (treatment, outcome))
    grid = np.arange(-8, 9) / 10 if correlations is None else np.asarray(correlations, dtype=float)
    if grid.ndim != 1 or not len(grid) or not (np.abs(grid) < 1).all():
        raise InputError("correlations must be a list of values strictly between -1 and 1.")
    rows = []
    heights = []
    for value in grid:
        fit = _refit(fitted, holding(fitted.specification, held, value))
        heights.append(fit.estimate.penalized_loglik)
        effect = ate(fit, treatment, outcome, **options)
        rows.append({**effect, "loglik": fit.estimate.loglik, "converged": not fit.stated.explain(fit.estimate)})
    table = pd.DataFrame(rows, pd.Index(grid, name=f"correlation of {'~'.join(held)}"))
    if not table["converged"].all():
        warn(f"The refits at {listing(grid[~table['converged']])} did not converge.", ConvergenceWarning)
    full = _refit(fitted, variant(fitted.specification)) if has_dependence_priors(fitted.specification) else fitted
    _warn_if_beaten(full, max(heights), f"Holding the correlation at {grid[np.argmax(heights)]:g}")
    gains = pd.Series(heights, table.index) - full.estimate.penalized_loglik
    return table.rename_axis(columns=effect.name), gains


def plot_sensitivity(
    fitted: Fitted[BinarySpecification], treatment: str, outcome: str, *arguments: Any, **options: Any
) -> "Figure":
    """Plot `sensitivity`, which takes the same arguments, above how well each correlation fits.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from bayesjoint.reports.plots import style

    table, gains = _sensitivity(fitted, treatment, outcome, *arguments, **options)
    with style.panels(2) as (figure, (effect, support)):
        style.band(effect, table[table["converged"]])
        style.zero_line(effect)
        effect.set_title(str(table.columns.name))
        support.plot(gains.index, gains, marker=".")
        style.zero_line(support)
        support.axhline(-1.92, color="0.6", linewidth=0.8, linestyle="dashed", label="95% profile limit")
        support.set(title="log-likelihood less the unrestricted fit's", xlabel=table.index.name)
        support.legend(frameon=False)
    return figure


def _warn_if_beaten(fitted: Fitted[BinarySpecification], height: float, rival: str) -> None:
    if (gain := height - fitted.estimate.penalized_loglik) > _BEATEN:
        warn(
            f"{rival} beats this fit by {gain:.3g} in log-likelihood, so this fit is not the maximum, and its"
            " estimates should not be used. If it was saved by an earlier version, call model.fit() again."
            " Otherwise simplify the dependence.",
            ConvergenceWarning,
        )


def _pair(fitted: Fitted[BinarySpecification], pair: Sequence[str]) -> list[str]:
    if fitted.specification.composite:
        pairwise.refuse()
    responses = fitted.specification.structure.responses
    names = pair.split("~") if isinstance(pair, str) else list(pair)
    for name in names:
        check_choice("response", name, responses)
    if len(set(names)) != 2 or not fitted.specification.copula.elliptical:
        raise InputError("a correlation needs two different responses of a model with an elliptical copula.")
    return sorted(names, key=responses.index)


def _refit(
    fitted: Fitted[BinarySpecification], variant: BinarySpecification, preset: Mapping[tuple[str, str], float] = {}
) -> Fitted[BinarySpecification]:
    """Fit a variant at this fit's smoothing parameters, but for those ``preset``."""
    smoothing = {**shared_smoothing(smoothing_parameters(fitted), variant), **preset}
    chosen, estimate = variant.fit(smoothing)
    return at_maximum(variant, chosen, {"smoothing": smoothing}, estimate)
