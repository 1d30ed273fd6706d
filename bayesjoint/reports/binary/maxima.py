"""Warning of a second maximum that the data support, or of a second mode that chains missed."""

from collections.abc import Iterator

import numpy as np

from bayesjoint.estimation.estimate import Peak
from bayesjoint.reports.binary import BinaryFitted
from bayesjoint.reports.binary.predictions import mean_dependence
from bayesjoint.specifications.binary.profiles import in_taus

#: A second maximum is close if its likelihood is over a twentieth of the first's.
_CLOSE = np.log(20)


def close_maxima(fitted: BinaryFitted) -> Iterator[str]:
    """Describe the next highest maximum, if it is close."""
    for peak in fitted.estimate.other_maxima[:1]:
        gap = fitted.estimate.penalized_loglik - peak.height
        if gap < _CLOSE:
            yield (
                f"The likelihood has a second maximum, only {gap:.2f} lower in its log, {_where(fitted, peak)}. The"
                " data barely tell the two apart, and the standard errors describe only the first. See"
                " dependence(profile=True) and sensitivity(), or find a stronger instrument."
            )


def missed_modes(fitted: BinaryFitted) -> Iterator[str]:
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


def _where(fitted: BinaryFitted, peak: Peak) -> str:
    """Name the pairs whose dependence differs most between a peak and the highest."""
    pairs = fitted.specification.equations.pairs
    both = np.stack([peak.coefficients, fitted.estimate.coefficients])
    there, here = mean_dependence(fitted.specification)(both)[:, : len(pairs)]
    gaps = np.abs(there - here)
    moved = np.flatnonzero(gaps >= gaps.max() / 2)
    places = [f"{pairs[j]} is {there[j]:.2f} rather than {here[j]:.2f}" for j in moved]
    return f"where the {fitted.specification.copula.parameter_name} of {' and that of '.join(places)}"
