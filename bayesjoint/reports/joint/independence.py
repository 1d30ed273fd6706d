"""The test of independence, by the penalized likelihood ratio where the dependence is smooth (Gray 1994).

Its null distribution is a weighted sum of chi-squares, but only if the smoothing parameters were set without a look
at the dependence. Chosen ones make a term wiggly just where the noise happens to be.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.copulas.archimedean import Archimedean
from bayesjoint.copulas.elliptical import Gaussian, StudentT
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, warn
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import with_jacobian
from bayesjoint.numerics.linear_algebra import root_inverse, square_root
from bayesjoint.numerics.sparse.inverse import unit_columns
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.refits import BEATEN, read_pair, refit, warn_if_beaten
from bayesjoint.reports.smooth_test import check_wald_rank, wald_tail, weighted_chi_square_tail
from bayesjoint.specifications.joint import composite, dependence, variants
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.specification import JointSpecification

#: What each tested penalty leaves free beyond its null space. More would cost power against simple dependence.
_DEGREES_OF_FREEDOM = 2.0


def independence_test(fitted: JointFitted, pair: Sequence[str] | None = None) -> pd.Series:
    """Test by the likelihood ratio that all correlations, or one, are zero.

    Both models are fitted at this fit's smoothing parameters and without any prior on the correlations,
    and their penalized log-likelihoods are compared. A smooth in the tested dependence gets two degrees of
    freedom beyond its trend, unless its smoothing parameter was fixed: one chosen from the data would make
    the test reject too often.

    Under a sampling design a likelihood ratio does not hold. The test is then Wald's, and its name says so.

    Parameters
    ----------
    pair : sequence of str, optional
        Two responses. By default all pairs are tested together.

    Returns
    -------
    Series
        ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary(["low_weight ~ smoker + gained", "preterm ~ smoker"], bj.datasets.load("births")).fit()
    >>> bool(fit.independence_test()["p_value"] < 0.001)
    True
    """
    own = fitted.specification
    held = _tested_pair(own.equations, pair)
    tested = ["~".join(held)] if held else [y for y in own.equations.dependence if y not in own.equations.unidentified]
    is_student = isinstance(own.copula, StudentT)
    specification = variants.variant(own, copula="gaussian") if is_student else variants.variant(own)
    if is_student:
        warn(
            "Under Student's t, zero correlation is not independence, so this test is made with the Gaussian"
            " copula. For the correlation under Student's t, use dependence(profile=True).",
            DataWarning,
        )
    null = refit(fitted, variants.holding(specification, held, 0.0) if held else variants.independent(specification))
    positions = np.concatenate([own.layout.positions[name] for name in tested])
    strengths = variants.stated_smoothing(fitted.stated, fitted.options["smoothing"])
    chosen = pd.Series(_preset_smoothing(specification, positions, null.estimate), strengths.index)[strengths.isna()]
    preset = variants.shared_smoothing(chosen, specification)
    full = refit(fitted, specification, preset)
    if own.sampling:
        return _wald_test(full, tested)
    if not (preset or variants.has_dependence_priors(own) or is_student):
        warn_if_beaten(fitted, full.estimate.penalized_loglik, "The test's refit")
    for name, fit in (("restricted", null), ("full", full)):
        for problem in fit.stated.explain(fit.estimate)[:1]:
            warn(f"The test may not hold. In its {name} model: {problem}", ConvergenceWarning)
    statistic = 2 * (full.estimate.penalized_loglik - null.estimate.penalized_loglik)
    weights = _null_weights(specification, positions, full.estimate)
    p_value = weighted_chi_square_tail(weights, statistic)
    if statistic < -2 * BEATEN:
        p_value = np.nan
        warn(
            f"The restricted model beats the full one by {-statistic / 2:.3g} in log-likelihood, so there is no"
            " p-value. Check that dependence= can be zero in every row, or simplify it.",
            ConvergenceWarning,
        )
    values = {"statistic": statistic, "df": weights.sum(), "p_value": p_value}
    return pd.Series(values, name=f"independence of {', '.join(tested)}")


def _wald_test(full: JointFitted, tested: Sequence[str]) -> pd.Series:
    """Test the coefficients of some dependence equations, or constant correlations on Fisher's scale."""
    layout = full.specification.layout
    equations = full.specification.equations
    estimate = full.estimate
    assert estimate.sandwich is not None
    for problem in full.stated.explain(estimate)[:1]:
        warn(f"The test may not hold: {problem}", ConvergenceWarning)
    positions = np.concatenate([layout.positions[name] for name in tested])
    check_wald_rank(int((~layout.penalties[:, positions].any(axis=0)).sum()), estimate.degrees_of_freedom)
    entries = None if equations.dependence_columns else dependence.intercepts(layout, equations)

    def quantities(coefficients: Numbers) -> Numbers:
        if entries is None:
            return np.asarray(coefficients[positions])
        return np.asarray(np.arctanh(cholesky.correlations(coefficients[entries])[np.isin(entries, positions)]))

    values, slopes = with_jacobian(quantities, estimate.coefficients)
    whitening = root_inverse(square_root(slopes @ estimate.sandwich.covariance @ slopes.T)) @ np.c_[values, slopes]
    # A penalized direction counts for less than one degree of freedom (Satterthwaite 1946).
    null = whitening[:, 1:] @ estimate.sandwich.sampling @ whitening[:, 1:].T
    rank = np.trace(null) ** 2 / np.vdot(null, null)
    statistic = whitening[:, 0] @ whitening[:, 0] * rank / np.trace(null)
    check_wald_rank(round(rank, 6), estimate.degrees_of_freedom)
    found = {"statistic": statistic, "df": rank, "p_value": wald_tail(statistic, rank, estimate.degrees_of_freedom)}
    return pd.Series(found, name=f"Wald test of independence of {', '.join(tested)}")


def _tested_pair(equations: Equations, pair: Sequence[str] | None) -> list[str] | None:
    """Check that the test holds, and read the pair that is tested alone."""
    copula = equations.copula
    if not equations.dependence:
        raise InputError("the model has no dependence to test.")
    if equations.composite:
        composite.refuse()
    if pair is not None:
        held = read_pair(equations, pair)
        if "~".join(held) != equations.pairs[0] and equations.dependence_columns:
            raise InputError("with dependence=, only the first pair can be tested alone. List its formulas first.")
        return held
    if isinstance(copula, Gaussian) or (isinstance(copula, Archimedean) and copula.two_sided):
        return None
    raise InputError(
        f"independence is not inside the range of the {copula.label}, so this test does not hold. Test with"
        " copula='gaussian', or use the intervals of dependence()."
    )


def _preset_smoothing(specification: JointSpecification, tested: Integers, null: Estimate) -> Floats:
    """Give each penalty on the ``tested`` coefficients a strength from the null model alone, and the others NaN."""
    strengths = np.full(len(specification.layout.penalties), np.nan)
    penalties = specification.layout.penalties[:, tested]
    if not penalties.any():
        return strengths
    point = np.zeros(len(specification.layout))
    others = np.delete(np.arange(len(point)), tested)
    if len(others) > len(null.coefficients):  # Without a copula, nothing is held between switching regimes.
        others = others[
            [specification.layout.owners[at][0] not in specification.equations.unidentified for at in others]
        ]
    point[others] = null.coefficients
    information = -(specification.objective()(point).hessian @ unit_columns(len(point), tested))[tested]
    for which in np.flatnonzero(penalties.any(axis=1)):
        touched = penalties[which] > 0
        root = np.sqrt(penalties[which, touched])
        ratios = np.abs(np.linalg.eigvalsh(information[np.ix_(touched, touched)] / root / root[:, None]))
        strengths[which] = _strength(ratios)
    return strengths


def _strength(ratios: Floats) -> float:
    """Solve for a penalty's strength, given the ratios of information to penalty in its principal directions."""
    ratios = np.maximum(ratios, 1e-12 * (1 + ratios.max()))
    wanted = min(_DEGREES_OF_FREEDOM, len(ratios) / 2)

    def excess(log_strength: float) -> float:
        return float((ratios / (ratios + np.exp(log_strength))).sum() - wanted)

    return float(np.exp(scipy.optimize.brentq(excess, np.log(ratios.min()) - 1, np.log(ratios.sum()) + 1)))


def _null_weights(specification: JointSpecification, tested: Integers, full: Estimate) -> Floats:
    """Give the weights of the chi-squares: 1 for each free direction, and less for a penalized one."""
    root = np.sqrt(full.smoothing_parameters @ specification.layout.penalties[:, tested])
    shrinkage = np.linalg.eigvalsh(root[:, None] * full.covariance[np.ix_(tested, tested)] * root)
    return np.asarray(1 - np.clip(shrinkage, 0, 1))
