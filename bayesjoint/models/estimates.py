"""What every fit and posterior has: a model, what was found of it, the doubts about that, and its coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, Concatenate, Self

import pandas as pd

from bayesjoint.errors import ConvergenceWarning, DataWarning, warn
from bayesjoint.progress import shown
from bayesjoint.reports import ratios, terms
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.plots import forest, smooths, style
from bayesjoint.reports.typical_rows import plot_predictions
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.provenance import Provenance


def report[S: Specification, **P, R](
    function: Callable[Concatenate[Fitted[S], P], R],
) -> "Callable[Concatenate[Estimates[Any], P], R]":
    """Make a report a method of results, with its own signature and docstring."""

    @wraps(function)
    def method(self: "Estimates[S]", /, *arguments: P.args, **options: P.kwargs) -> R:
        return function(self._fitted, *arguments, **options)

    return shown(f"Computing {function.__name__.removeprefix('fitted_')}()")(method)


class Estimates[S: Specification](ABC):
    """The part of a result that its other reports build on."""

    def __init__(self, model: object, fitted: Fitted[S]) -> None:
        self.model = model
        self._fitted = fitted
        self._provenance = Provenance()

    def _noting(self, **provenance: Any) -> Self:
        self._provenance = replace(self._provenance, **provenance)
        return self

    coefficients = report(terms.coefficients)
    smooth_effect = report(terms.smooth_effect)
    plot_smooths = report(smooths.plot_smooths)
    plot_predictions = report(plot_predictions)

    @property
    @abstractmethod
    def problems(self) -> list[str]:
        """Reasons to distrust the result. It is empty if there are none."""

    @abstractmethod
    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms."""

    @abstractmethod
    def _facts(self) -> list[str]:
        """Describe how the result was obtained."""

    @property
    def _converged(self) -> bool:
        return not self.problems

    def _checks(self) -> list[str]:
        """Hold the result to the data, and give the doubts that are no failure of its search or its sampler."""
        return []

    @cached_property
    def _cautions(self) -> list[str]:
        """What is warned of, and shown in the summary, beside the `problems`."""
        faults = "; ".join(self._fitted.stated.source.outdated)
        outdated = f"An earlier release made this result, and it keeps its numbers, but {faults}."
        cautions = [f"{outdated} Build the model anew and refit it."] * bool(faults)
        if (sandwich := self._fitted.estimate.sandwich) and sandwich.indefinite:
            cautions.append(
                "The two-way covariance was not positive definite, as when one way has few clusters, and its negative"
                " eigenvalues were set to zero. Compare the standard errors with those of each way alone."
            )
        return cautions + self._checks()

    def _announced(self) -> Self:
        for problem in self.problems:
            warn(problem, ConvergenceWarning)
        for caution in self._cautions:
            warn(caution, DataWarning)
        return self

    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients that are log ratios as odds, rate or hazard ratios.

        Intercepts, cut points, strata and the equations of other links are left out. So is a coefficient that changes
        with time, with a warning.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            The columns of `coefficients`, and the kind of ``ratio``. The estimate and the interval's ends are
            exponentials, so a posterior's estimate is a geometric mean. ``se`` is by the delta method.

        Notes
        -----
        The ratio is exp(β) for one unit of a column, with the others held. It is within a group, if the model has
        groups; among the counts that are no extra zeros; and for an interaction a ratio of two ratios.

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"), links="logit").fit()
        >>> fit.ratios()["ratio"].tolist()
        ['odds ratio', 'odds ratio']
        """
        return ratios.ratios(self._fitted.specification, self.coefficients(level=level))

    def plot_coefficients(
        self,
        equation: str | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        ratios: bool = False,
        level: float = 0.95,
        ax: style.Panels = None,
    ) -> style.Figure:
        """Draw a forest plot of the coefficients, with a panel for each equation.

        Parameters
        ----------
        equation : str, optional
            One equation, as in `coefficients`. By default all.
        terms : str or sequence of str, optional
            Terms as the formula writes them, or rows of `coefficients`. By default all but intercepts and cut points.
        ratios : bool
            Draw `ratios`, on a log scale.
        level : float
            The probability in each interval.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel. By default a new figure. Another model's plot on the same axes shares
            its rows, in the next colour, and ``ax.legend(["crude", "adjusted"])`` names them.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesjoint as bj
        >>> fit = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"), links="logit").fit()
        >>> fit.plot_coefficients(ratios=True).axes[0].get_xlabel()
        'odds ratio'
        """
        table = (self.ratios if ratios else self.coefficients)(level=level)
        return forest.plot_coefficients(self._fitted.specification, table, equation, terms, ax)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._facts())}>"
