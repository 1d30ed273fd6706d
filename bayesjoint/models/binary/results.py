"""The fit and the posterior of a joint binary model, with the reports that need a refit."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesjoint.errors import ConvergenceWarning, InputError, check_choice, collected, listing, warn
from bayesjoint.likelihoods.copulas.elliptical import Gaussian
from bayesjoint.models.binary.plots import BinaryReports
from bayesjoint.priors.choices import flatten
from bayesjoint.priors.groups import Correlations
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesjoint.models.binary.model import JointBinary

_HELD = "held_cholesky_entry_"


def _variant(model: "JointBinary", data: pd.DataFrame | None = None, **changes: Any) -> "JointBinary":
    """Rebuild a model with another dependence structure, and without the priors that were stated for it."""
    about_dependence = ("correlation", *(f"{name}: " for name in model.equations.dependence))
    stated = flatten(model.arguments["priors"] or {}, "priors")
    priors = {key: prior for key, prior in stated.items() if not key.startswith(about_dependence)}
    return model.rebuilt(data, correlation_prior=None, priors=priors, **changes)


def _independent(model: "JointBinary") -> "JointBinary":
    return _variant(model, copula="independent", dependence=None)


def _holding(model: "JointBinary", pair: Sequence[str], correlation: float) -> "JointBinary":
    """Hold one correlation. Its pair goes first, where the correlation is a function of one Cholesky entry."""
    equations = model.equations
    order = [*pair, *(name for name in equations.structure.responses if name not in pair)]
    by_pair = {frozenset(name.split("~")): equations.formulas[name].text for name in equations.dependence}
    return _variant(
        model,
        model.fitted_table().assign(**{_HELD: correlation / np.sqrt(1 - correlation**2)}),
        formulas=[f"`{name}` ~ {equations.formulas[name].text}" for name in order],
        links=[equations.links[equations.structure.responses.index(name)] for name in order],
        dependence=[
            f"0 + offset({_HELD})",
            *(by_pair[frozenset((first, last))] for last in order[2:] for first in pair),
        ],
    )


class JointBinaryFit(BinaryReports, Fit):
    """The result of ``JointBinary.fit()``."""

    @cached_property
    def naive(self) -> "JointBinaryFit":
        """The same equations fitted as if each were alone, which ignores confounding and selection."""
        return _independent(self.model).fit("reml" if "REML" in self._method else None)

    def _facts(self) -> list[str]:
        if not self.model.composite:
            return super()._facts()
        return [
            f"Two-stage composite likelihood: {'converged' if self.converged else 'NOT CONVERGED'}",
            "sandwich standard errors; no full likelihood, so no AIC, BIC or NUTS",
        ]

    def _saved(self) -> dict[str, Any]:
        if not isinstance(last := self._groups[-1], Correlations):
            return super()._saved()
        prior = last.prior  # The fit may have chosen it.
        return super()._saved() | {"correlation_prior": (prior.family, prior.arguments, prior.stated, last.weights)}

    def _dependence_at_boundary(self) -> bool:
        positions = [self.model.layout.positions[name] for name in self.model.equations.dependence]
        return any(self._estimate.faults[at].any() for at in positions)

    def _refit(self, model: "JointBinary") -> "JointBinaryFit":
        """Fit a variant at this fit's smoothing parameters, for the terms that it shares."""
        held = self.smoothing_parameters
        return model.fit(held[held.index.isin(model.layout.penalty_labels())])

    def _pair(self, pair: Sequence[str]) -> list[str]:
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
        and their penalized log-likelihoods are compared.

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
        copula = self.model.copula
        if pair is None and not isinstance(copula, Gaussian) and not getattr(copula, "two_sided", False):
            raise InputError(
                f"independence is not inside the range of the {copula.label}, so this test does not hold. Test with"
                " copula='gaussian' and up to three equations, or use the intervals of dependence()."
            )
        tested = equations.dependence if pair is None else ["~".join(self._pair(pair))]
        if pair is not None and tested[0] != equations.pairs[0] and equations.columns_of(equations.dependence):
            raise InputError("with dependence=, only the first pair can be tested alone. List its formulas first.")
        null = self._refit(_independent(self.model) if pair is None else _holding(self.model, self._pair(pair), 0.0))
        full = self._refit(_variant(self.model))._estimate
        statistic = max(0.0, 2 * (full.penalized_loglik - null._estimate.penalized_loglik))
        df = sum(full.edf[layout.positions[name]].sum() for name in tested)
        values = {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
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

        Each is a refit at this fit's smoothing parameters, without any prior on the other correlations.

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
        for name in options:
            check_choice("option", name, ("effect", "treated", "data", "weights", "level"))
        held = self._pair(pair or (treatment, outcome))
        grid = np.arange(-8, 9) / 10 if correlations is None else np.asarray(correlations, dtype=float)
        if grid.ndim != 1 or not len(grid) or not (np.abs(grid) < 1).all():
            raise InputError("correlations must be a list of values strictly between -1 and 1.")
        rows = []
        for value in grid:
            with collected(ConvergenceWarning):
                fit = self._refit(_holding(self.model, held, value))
            effect = fit.ate(treatment, outcome, **options)
            rows.append({**effect, "loglik": fit.loglik, "converged": fit.converged})
        table = pd.DataFrame(rows, pd.Index(grid, name=f"correlation of {'~'.join(held)}"))
        if not table["converged"].all():
            warn(f"The refits at {listing(grid[~table['converged']])} did not converge.", ConvergenceWarning)
        return table.rename_axis(columns=effect.name)

    def plot_sensitivity(self, treatment: str, outcome: str, *arguments: Any, **options: Any) -> "Figure":
        """Plot `sensitivity`, which takes the same arguments, above how well each correlation fits.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesjoint.results.plots import style

        table = self.sensitivity(treatment, outcome, *arguments, **options)
        table = table[table["converged"]]
        with style.panels(2) as (figure, (effect, support)):
            style.band(effect, table)
            style.zero_line(effect)
            effect.set_title(str(table.columns.name))
            support.plot(table.index, table["loglik"] - max(self.loglik, table["loglik"].max()), marker=".")
            support.axhline(-1.92, color="0.6", linewidth=0.8, linestyle="dashed", label="95% profile limit")
            support.set(title="log-likelihood below its maximum", xlabel=table.index.name)
            support.legend(frameon=False)
        return figure


class JointBinaryPosterior(BinaryReports, Posterior):
    """The result of ``JointBinary.sample()``."""

    @cached_property
    def naive(self) -> "JointBinaryPosterior":
        """The same equations sampled as if each were alone, which ignores confounding and selection."""
        chains, draws = self._chains.shape[:2]
        return _independent(self.model).sample(draws, chains=chains, random_seed=0, progressbar=False)
