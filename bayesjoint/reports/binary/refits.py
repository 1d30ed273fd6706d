"""The fit and the posterior of a joint binary model, with the reports that need a refit."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.copulas import pairwise
from bayesjoint.copulas.elliptical import Gaussian, StudentT
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_choice, collected, listing, warn
from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.reports.binary.independence import null_weights, preset_smoothing
from bayesjoint.reports.binary.intervals import dependence_at, profile_regions
from bayesjoint.reports.binary.plots import BinaryReports
from bayesjoint.reports.smooth_test import weighted_chi_square_tail
from bayesjoint.specifications.binary import profiles
from bayesjoint.specifications.binary.variants import (
    has_dependence_priors,
    holding,
    independent,
    naive_smoothing,
    shared_smoothing,
    stated_smoothing,
    variant,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesjoint.models.binary import JointBinary

#: A second maximum is close if its likelihood is over a twentieth of the first's.
_CLOSE = np.log(20)
#: A refit beats a fit if its penalized log-likelihood is higher by this much.
_BEATEN = 1e-3


class JointBinaryFit(BinaryReports, Fit):
    """The result of ``JointBinary.fit()``."""

    @cached_property
    def naive(self) -> "JointBinaryFit":
        """The same equations fitted as if each were alone, which ignores confounding and selection."""
        model = independent(self.model)
        return model.fit(naive_smoothing(self.model, model, self._options["smoothing"]))

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit is not an ordinary maximum, or not the only one that the data support."""
        found = self.model.explain(self._estimate)
        for peak in self._estimate.other_maxima[:1]:
            if (gap := self._estimate.penalized_loglik - peak.height) < _CLOSE:
                there, here = np.split(self._mean_dependence()(np.stack([peak.coefficients, self._mode])), 2, axis=1)[0]
                found.append(
                    f"The likelihood has a second maximum, only {gap:.2f} lower in its log,"
                    f" {profiles.describe_other(self.model.equations, there, here)}. The data barely tell the two"
                    " apart, and the standard errors describe only the first. See dependence(profile=True) and"
                    " sensitivity(), or find a stronger instrument."
                )
        return found

    @property
    def converged(self) -> bool:
        """Whether the gradient vanished at a finite point where the Hessian is negative definite."""
        return not self.model.explain(self._estimate)

    def _facts(self) -> list[str]:
        if not self.model.composite:
            return super()._facts()
        return [
            f"Two-stage composite likelihood: {'converged' if self.converged else 'NOT CONVERGED'}",
            "sandwich standard errors; no full likelihood, so no AIC, BIC or NUTS",
        ]

    def _dependence_at_boundary(self) -> bool:
        positions = [self.model.layout.positions[name] for name in self.model.equations.dependence]
        return any(self._estimate.faults[at].any() for at in positions)

    def dependence(self, *, level: float = 0.95, profile: bool = False) -> pd.DataFrame:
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
        table, equations = super().dependence(level=level), self.model.equations
        if not profile:
            return table
        top, regions = profile_regions(self.model, self._groups, self._estimate, level)
        if not has_dependence_priors(self.model):
            self._warn_if_beaten(top, "A new search")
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

    def _refit(self, model: "JointBinary", preset: Mapping[tuple[str, str], float] = {}) -> "JointBinaryFit":
        """Fit a variant in silence, at this fit's smoothing parameters but for those ``preset``."""
        with collected(ConvergenceWarning):
            return model.fit({**shared_smoothing(self.smoothing_parameters, model), **preset})

    def _warn_if_beaten(self, height: float, rival: str) -> None:
        if (gain := height - self._estimate.penalized_loglik) > _BEATEN:
            warn(
                f"{rival} beats this fit by {gain:.3g} in log-likelihood, so this fit is not the maximum, and its"
                " estimates should not be used. If it was saved by an earlier version, call model.fit() again."
                " Otherwise simplify the dependence.",
                ConvergenceWarning,
            )

    def _pair(self, pair: Sequence[str]) -> list[str]:
        if self.model.composite:
            pairwise.refuse()
        responses = self.model.structure.responses
        names = pair.split("~") if isinstance(pair, str) else list(pair)
        for name in names:
            check_choice("response", name, responses)
        if len(set(names)) != 2 or not self.model.copula.elliptical:
            raise InputError("a correlation needs two different responses of a model with an elliptical copula.")
        return sorted(names, key=responses.index)

    def independence_test(self, pair: Sequence[str] | None = None) -> pd.Series:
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
        equations, layout = self.model.equations, self.model.layout
        if not equations.dependence:
            raise InputError("the model has no dependence to test.")
        if self.model.composite:
            pairwise.refuse()
        copula = self.model.copula
        if pair is None and not isinstance(copula, Gaussian) and not getattr(copula, "two_sided", False):
            raise InputError(
                f"independence is not inside the range of the {copula.label}, so this test does not hold. Test with"
                " copula='gaussian', or use the intervals of dependence()."
            )
        tested = equations.dependence if pair is None else ["~".join(self._pair(pair))]
        if pair is not None and tested[0] != equations.pairs[0] and equations.columns_of(equations.dependence):
            raise InputError("with dependence=, only the first pair can be tested alone. List its formulas first.")
        model = variant(self.model, copula="gaussian") if isinstance(copula, StudentT) else variant(self.model)
        if isinstance(copula, StudentT):
            warn(
                "Under Student's t, zero correlation is not independence, so this test is made with the Gaussian"
                " copula. For the correlation under Student's t, use dependence(profile=True).",
                DataWarning,
            )
        null = self._refit(independent(model) if pair is None else holding(model, self._pair(pair), 0.0))
        positions = np.concatenate([layout.positions[name] for name in tested])
        strengths = stated_smoothing(self.model, self._options["smoothing"])
        chosen = pd.Series(preset_smoothing(model, positions, null._estimate), strengths.index)[strengths.isna()]
        preset = shared_smoothing(chosen, model)
        full = self._refit(model, preset)
        if not (preset or has_dependence_priors(self.model) or isinstance(copula, StudentT)):
            self._warn_if_beaten(full._estimate.penalized_loglik, "The test's refit")
        for name, fit in (("restricted", null), ("full", full)):
            if not fit.converged:
                warn(f"The test may not hold. In its {name} model: {fit.problems[0]}", ConvergenceWarning)
        statistic = 2 * (full._estimate.penalized_loglik - null._estimate.penalized_loglik)
        weights = null_weights(model, positions, full._estimate)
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
        self,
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
        return self._sensitivity(treatment, outcome, correlations, pair=pair, **options)[0]

    def _sensitivity(
        self,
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
        held = self._pair(pair or (treatment, outcome))
        grid = np.arange(-8, 9) / 10 if correlations is None else np.asarray(correlations, dtype=float)
        if grid.ndim != 1 or not len(grid) or not (np.abs(grid) < 1).all():
            raise InputError("correlations must be a list of values strictly between -1 and 1.")
        rows, heights = [], []
        for value in grid:
            fit = self._refit(holding(self.model, held, value))
            heights.append(fit._estimate.penalized_loglik)
            effect = fit.ate(treatment, outcome, **options)
            rows.append({**effect, "loglik": fit.loglik, "converged": fit.converged})
        table = pd.DataFrame(rows, pd.Index(grid, name=f"correlation of {'~'.join(held)}"))
        if not table["converged"].all():
            warn(f"The refits at {listing(grid[~table['converged']])} did not converge.", ConvergenceWarning)
        full = self._refit(variant(self.model)) if has_dependence_priors(self.model) else self
        full._warn_if_beaten(max(heights), f"Holding the correlation at {grid[np.argmax(heights)]:g}")
        gains = pd.Series(heights, table.index) - full._estimate.penalized_loglik
        return table.rename_axis(columns=effect.name), gains

    def plot_sensitivity(self, treatment: str, outcome: str, *arguments: Any, **options: Any) -> "Figure":
        """Plot `sensitivity`, which takes the same arguments, above how well each correlation fits.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesjoint.reports.plots import style

        table, gains = self._sensitivity(treatment, outcome, *arguments, **options)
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


class JointBinaryPosterior(BinaryReports, Posterior):
    """The result of ``JointBinary.sample()``."""

    @cached_property
    def naive(self) -> "JointBinaryPosterior":
        """The same equations sampled as if each were alone, which ignores confounding and selection."""
        chains, draws = self._chains.shape[:2]
        model = independent(self.model)
        smoothing = naive_smoothing(self.model, model, self._options["smoothing"])
        return model.sample(draws, chains=chains, random_seed=0, smoothing=smoothing, progressbar=False)

    @cached_property
    def problems(self) -> list[str]:
        """What the diagnostics found, and any second mode that chains missed. It is empty if there is nothing."""
        found, guide = list(super().problems), self._guide
        for peak in guide.other_maxima:
            change = profiles.in_taus(self.model.layout, self.model.equations, ())
            modes = np.stack([peak.coefficients, guide.coefficients])
            there, here = change.forward(modes[:, change.positions].T).T
            drawn = change.forward(self._draws[:, change.positions].T).T
            progress = ((drawn - here) @ (there - here) / np.sum((there - here) ** 2)).reshape(len(self._chains), -1)
            if missed := np.count_nonzero((progress.max(axis=1) < 1) | (progress.min(axis=1) > 0)):
                places = np.split(self._mean_dependence()(modes), 2, axis=1)[0]
                found.append(
                    f"The posterior has a second mode, {guide.penalized_loglik - peak.height:.2f} lower in log density,"
                    f" {profiles.describe_other(self.model.equations, *places)}, and {missed} of {len(progress)} chains"
                    " did not reach both. The draws may give it too little weight or too much. Raise draws, state a"
                    " prior for the correlation, or see fit().sensitivity()."
                )
        return found
