"""Refits of a joint model under another dependence, and an effect's sensitivity to a correlation."""

from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.errors import ConvergenceWarning, InputError, check_choice, listing, warn
from bayesjoint.progress import counted
from bayesjoint.reports.dependence import sensitivity_figure
from bayesjoint.reports.fitted import at_maximum
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.effects import Effect, Outcome, ate
from bayesjoint.reports.plots import style
from bayesjoint.reports.terms import smoothing_parameters
from bayesjoint.specifications.joint import composite, variants
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.specification import JointSpecification

#: A refit beats a fit if its penalized log-likelihood is higher by this much.
BEATEN = 1e-3


class _EffectOptions(TypedDict, total=False):
    values: Sequence[object] | None
    effect: Effect
    treated: bool
    data: Table | None
    weights: str | None
    level: float


class _SensitivityOptions(_EffectOptions, total=False):
    pair: Sequence[str] | None


def sensitivity(
    fitted: JointFitted,
    /,
    treatment: str,
    outcome: Outcome,
    correlations: Sequence[float] | None = None,
    *,
    pair: Sequence[str] | None = None,
    **options: Unpack[_EffectOptions],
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
        ``values``, ``effect``, ``treated``, ``data``, ``weights`` and ``level``, as for `ate`.

    Returns
    -------
    DataFrame
        The effect with its interval, the refit's ``loglik`` and whether it ``converged``, by correlation.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> formulas = ["catholic_school ~ catholic_parent + log_income", "graduated ~ catholic_school + log_income"]
    >>> fit = bj.JointBinary(formulas, bj.datasets.load("schools")).fit()
    >>> fit.sensitivity("catholic_school", "graduated", [-0.3, 0, 0.3])["estimate"].round(2).tolist()
    [0.07, 0.05, 0.0]
    """
    for name in options:
        check_choice("option", name, _EffectOptions.__annotations__)
    specification = fitted.specification
    if not pair and not isinstance(outcome, str):
        raise InputError(
            "switching regimes have a correlation each. Name the one to hold, as in pair=('d', 'treated')."
        )
    held = read_pair(specification.equations, pair or (treatment, str(outcome)))
    grid = np.arange(-8, 9) / 10 if correlations is None else np.asarray(correlations, dtype=float)
    if grid.ndim != 1 or not len(grid) or not (np.abs(grid) < 1).all():
        raise InputError("correlations must be a list of values strictly between -1 and 1.")
    rows = []
    heights = []
    for value in counted(grid, len(grid), "refits"):
        fit = refit(fitted, variants.holding(specification, held, value))
        heights.append(fit.estimate.penalized_loglik)
        effect = ate(fit, treatment, outcome, **options)
        if not isinstance(effect, pd.Series):
            raise InputError("an ordinal outcome has an effect for each category, and this needs one. Make it binary.")
        rows.append({**effect, "loglik": fit.estimate.loglik, "converged": not fit.stated.explain(fit.estimate)})
    table = pd.DataFrame(rows, pd.Index(grid, name=f"correlation of {'~'.join(held)}"))
    if not table["converged"].all():
        warn(f"The refits at {listing(grid[~table['converged']])} did not converge.", ConvergenceWarning)
    has_priors = variants.has_dependence_priors(specification)
    full = refit(fitted, variants.variant(specification)) if has_priors else fitted
    warn_if_beaten(full, max(heights), f"Holding the correlation at {grid[np.argmax(heights)]:g}")
    table.attrs["gains"] = [height - full.estimate.penalized_loglik for height in heights]  # For the plot.
    return table.rename_axis(columns=effect.name)


def plot_sensitivity(
    fitted: JointFitted,
    treatment: str,
    outcome: Outcome,
    *arguments: Sequence[float],
    ax: style.Panels = None,
    **options: Unpack[_SensitivityOptions],
) -> style.Figure:
    """Plot `sensitivity`, which takes the same arguments, above how well each correlation fits.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = sensitivity(fitted, treatment, outcome, *arguments, **options)
    has_design = fitted.specification.sampling is not None
    return sensitivity_figure({"": table}, table.attrs["gains"], ax, is_effect=True, has_design=has_design)


def warn_if_beaten(fitted: JointFitted, height: float, rival: str) -> None:
    """Warn if another search reached a higher penalized log-likelihood."""
    if (gain := height - fitted.estimate.penalized_loglik) > BEATEN:
        warn(
            f"{rival} beats this fit by {gain:.3g} in log-likelihood, so this fit is not the maximum, and its"
            " estimates should not be used. If it was saved by an earlier version, call model.fit() again."
            " Otherwise simplify the dependence.",
            ConvergenceWarning,
        )


def read_pair(equations: Equations, pair: Sequence[str]) -> list[str]:
    """Read the two responses of a correlation, in the model's order."""
    if equations.composite:
        composite.refuse()
    responses = equations.structure.responses
    names = pair.split("~") if isinstance(pair, str) else list(pair)
    for name in names:
        check_choice("response", name, responses)
    if len(set(names)) != 2 or not equations.copula.elliptical:
        raise InputError(
            "a correlation needs two different responses of a model with an elliptical copula, such as the default."
        )
    equations.structure.require_together(names)
    return sorted(names, key=responses.index)


def refit(
    fitted: JointFitted, variant: JointSpecification, preset: Mapping[tuple[str, str], float] = {}
) -> JointFitted:
    """Fit a variant at this fit's smoothing parameters, but for those ``preset``."""
    smoothing = {**variants.shared_smoothing(smoothing_parameters(fitted), variant), **preset}
    chosen, estimate = variant.fit(smoothing)
    return at_maximum(variant, chosen, {"smoothing": smoothing}, estimate)
