"""A population's survival curve under chosen values of its covariates, and a treatment's effect on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import Table, label
from bayesjoint.errors import DataWarning, InputError, check_choice, collected, warn
from bayesjoint.reports.averaging import mean_of
from bayesjoint.reports.contrasts import treatment_values
from bayesjoint.reports.partitioned import over_partitions
from bayesjoint.reports.population import Population
from bayesjoint.reports.survival import Equation, SurvivalFitted
from bayesjoint.reports.survival.times import extrapolations, read_times, warn_if_rising
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.survival.curves import CURVES, Curves, Kind

#: With a frailty, the rows of each group that are evaluated under every draw. See `mean_of`.
SAMPLED_ROWS = 24


@dataclass(frozen=True, eq=False)
class _Scenarios:
    """One population with its covariates set in several ways."""

    fitted: SurvivalFitted
    population: Population
    curves: Sequence[Curves]
    kind: Kind
    times: Floats

    @classmethod
    def read(
        cls,
        fitted: SurvivalFitted,
        kind: Kind,
        times: ArrayLike | None,
        settings: Mapping[str, Sequence[object]],
        equation: Equation,
        data: Table | None,
        weights: str | None,
        by: str | None,
    ) -> Self:
        check_choice("kind", kind, (*CURVES, "restricted_mean"))
        specification = fitted.specification
        columns = specification.columns_read([equation])
        grid = read_times(specification, times, kind)
        for name in settings:
            check_choice("covariate", name, columns)
        others = [name for name in columns if name not in settings]
        population = Population.of(specification, specification.covariates(data, others), data, weights, by)
        population.require(others)
        frames = [population.frame.assign(**dict(zip(settings, v, strict=True))) for v in product(*settings.values())]
        found = cls(fitted, population, [specification.curves(equation, frame) for frame in frames], kind, grid)
        if not found.members or not all(map(len, found.members)):
            raise InputError("there are no rows with a positive weight to average over.")
        found._warn_of_doubts(equation)
        return found

    @property
    def members(self) -> list[Integers]:
        """Each group's rows that have a weight."""
        codes, groups = self.population.groups()
        weighted = self.population.weights > 0
        return [np.flatnonzero(weighted & (True if codes is None else codes == j)) for j in range(len(groups))]

    def _warn_of_doubts(self, equation: Equation) -> None:
        rows = np.flatnonzero(self.population.weights)
        typical = self.fitted.draws.typical
        with collected() as doubts:  # An average's hazard depends on who has survived, so on earlier times too.
            for curves in self.curves:
                warn_if_rising(curves, typical, self.population.frame)
                for _, extrapolation in extrapolations(self.fitted.specification, equation, curves.take(rows), typical):
                    extrapolation.check("cumulative_hazard" if self.kind == "hazard" else self.kind, self.times)
        for doubt in dict.fromkeys(doubts):
            warn(doubt, DataWarning)

    def _mean(self, curves: Curves) -> Callable[[Floats], Floats]:
        kind = self.kind
        weights = self.population.weights
        if kind == "survival" or kind == "restricted_mean":
            function = curves.of_kind(kind, self.times, self.fitted.draws.typical)
            sampled = SAMPLED_ROWS if curves.unknown else None
            return mean_of(
                self.fitted, function, weights, self.population.groups()[0], sampled, max(len(self.times), 5)
            )
        parts = [(curves.take(rows), weights[rows]) for rows in self.members]
        return lambda vectors: np.stack([own.of_mixture(kind, self.times, w, vectors) for own, w in parts], axis=1)

    def _influence(self, curves: Curves) -> Floats:
        typical = self.fitted.draws.typical
        weights = self.population.weights
        if self.kind == "survival" or self.kind == "restricted_mean":
            return np.asarray(curves.of_kind(self.kind, self.times, typical)(typical[None], slice(None))[0])
        values = np.zeros((len(weights), len(self.times)))
        for rows in self.members:
            values[rows] = curves.take(rows).mixture_influence(self.kind, self.times, weights[rows], typical)
        return values

    def table(
        self, contrasts: Floats, levels: Mapping[str, Sequence[object]], name: str, level: float, draws: bool
    ) -> Estimates:
        """Tabulate combinations (rows) of the scenarios, which have these ``levels`` in the index."""
        groups = self.population.groups()[1]
        means = [self._mean(curves) for curves in self.curves]

        def function(coefficients: Floats) -> Floats:
            values = [mean(coefficients).reshape(len(coefficients), -1) for mean in means]
            # An infinite cumulative hazard must not reach the rows that do not read it.
            return np.hstack([sum(row[j] * values[j] for j in np.flatnonzero(row)) for row in contrasts])

        def influence() -> Floats:
            return np.hstack(list(np.tensordot(contrasts, [self._influence(curves) for curves in self.curves], 1)))

        noise = self.population.sampling_error(self.fitted, influence)
        if isinstance(noise, np.ndarray):  # In the table the scenarios come before the groups.
            noise = noise.reshape(len(noise), len(groups), len(contrasts), -1).swapaxes(1, 2).reshape(len(noise), -1)
        axes = {**levels, **({} if self.population.by is None else {groups.name: groups}), "time": self.times}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        table = self.population.tabulate(
            self.fitted, function, index if len(axes) > 1 else index.get_level_values(0), level, draws, noise
        )
        return table.rename(name) if draws else table.rename_axis(columns=name)


@over_partitions
def average(
    fitted: SurvivalFitted,
    kind: Kind = "survival",
    *,
    times: ArrayLike | None = None,
    at: Mapping[str, Sequence[float | str]] | None = None,
    equation: Equation = "event",
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Estimate a population's curve, with some covariates set to chosen values in every row.

    Parameters
    ----------
    kind : {"survival", "hazard", "cumulative_hazard", "restricted_mean"}
        Survival is averaged over the rows and any frailty, and the others are those of that average curve.
    times : float or sequence of float, optional
        By default a grid over the follow-up, or for the restricted mean its end.
    at : dict, optional
        Such as ``{"treated": [0, 1]}``: a curve for each value, or each combination of values.
    equation : {"event", "censoring"}
        Whose time it is.
    data, weights, by, level, draws
        As for ``ate()`` of a binary model.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the ``at`` values, ``by`` and time.

    Notes
    -----
    With weights w, the population's survival is::

        S(t) = Σ w S(t | x) / Σ w

    References
    ----------
    Therneau and Grambsch (2000), chapter 10.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> children = bj.datasets.load("pneumonia")
    >>> fit = bj.Survival("chldage ~ smoke + nsibs", children, event="hospital", resolution=1).fit()
    >>> fit.average(times=12, at={"smoke": [0, 2]})["estimate"].round(3).tolist()
    [0.982, 0.957]
    """
    settings = {name: [values] if np.ndim(values) == 0 else list(values) for name, values in (at or {}).items()}
    scenarios = _Scenarios.read(fitted, kind, times, settings, equation, data, weights, by)
    return scenarios.table(np.eye(len(scenarios.curves)), settings, kind, level, draws)


@over_partitions
def ate(
    fitted: SurvivalFitted,
    treatment: str,
    *,
    kind: Kind = "survival",
    times: ArrayLike | None = None,
    values: Sequence[object] | None = None,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Estimate the change in `average` when every row's treatment is set to one value rather than another.

    It is a causal effect if the formula holds all that confounds the treatment.

    Parameters
    ----------
    treatment : str
        A column of the event's formula, or that of the strata.
    kind, times
        As for `average`.
    values : pair, optional
        The two values to compare, the baseline first. A 0/1 or yes/no treatment needs none.
    data, weights, by, level, draws
        As for ``ate()`` of a binary model.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by ``by`` and time.

    Notes
    -----
    For survival, with weights w::

        ATE(t) = Σ w (S(t | treatment = 1, x) − S(t | treatment = 0, x)) / Σ w

    Examples
    --------
    >>> import bayesjoint as bj
    >>> children = bj.datasets.load("pneumonia")
    >>> fit = bj.Survival("chldage ~ smoke + nsibs", children, event="hospital", resolution=1).fit()
    >>> fit.ate("smoke", values=(0, 2), times=12)["estimate"].round(3).tolist()
    [-0.025]
    """
    check_choice("treatment", treatment, fitted.specification.columns_read(["event"]))
    low, high = treatment_values(fitted.specification.rows.frame[treatment], values)
    scenarios = _Scenarios.read(fitted, kind, times, {treatment: [low, high]}, "event", data, weights, by)
    contrast = "" if values is None else f" ({label(high)} against {label(low)})"
    name = f"effect of {treatment}{contrast} on {kind.replace('_', ' ')}"
    return scenarios.table(np.array([[-1.0, 1.0]]), {}, name, level, draws)
