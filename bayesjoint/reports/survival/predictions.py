"""Predictions, averaged curves and residuals of a survival model."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, require_complete
from bayesjoint.data.durations import refuse_durations
from bayesjoint.errors import DataWarning, InputError, check_choice, collected, warn
from bayesjoint.models.result import Result
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.draws import RowFunction, averaged
from bayesjoint.reports.population import Population
from bayesjoint.specifications.survival.curves import CURVES, Curves
from bayesjoint.specifications.survival.extrapolation import Extrapolation

if TYPE_CHECKING:
    from bayesjoint.models.survival import Survival

_CURVE_POINTS = 40


class SurvivalPredictions(Result):
    """The tables of a survival model that need its curves."""

    model: "Survival"

    def _covariates(self, equation: str) -> list[str]:
        check_choice("equation", equation, self.model.links)
        return self.model.layout.predictors[equation].formula.columns

    @property
    def _typical(self) -> Floats:
        """One coefficient vector that stands for all."""
        return np.asarray(self._draws.mean(axis=0)) if self._mode is None else self._mode

    def _extrapolation(self, equation: str, curves: Curves) -> Extrapolation:
        return Extrapolation(equation, curves, self._typical, self.model.follow_up)

    def _at(self, curves: Curves, kind: str, times: Floats) -> RowFunction:
        return curves.restricted_mean(times, self._typical) if kind == "restricted_mean" else curves.at(kind, times)

    def _times(self, times: Any, kind: str) -> Floats:
        """Read ``times=``. By default they are a grid over the follow-up, or for a restricted mean its end."""
        last = self.model.follow_up.times.max()
        if times is None:
            return np.linspace(0, last, 2 if kind == "restricted_mean" else _CURVE_POINTS + 1)[1:]
        refuse_durations("times", times)
        values = pd.to_numeric(pd.Series(np.ravel(times)), errors="coerce").to_numpy(float)
        if (
            not len(values)
            or not np.isfinite(values).all()
            or values.min() < 0
            or (kind == "hazard" and values.min() == 0)
        ):
            raise InputError(f"times must be finite numbers, {'above 0' if kind == 'hazard' else '0 or more'}.")
        return np.asarray(values)

    def predict(
        self,
        data: Any = None,
        kind: str = "survival",
        *,
        times: Any = None,
        equation: str = "event",
        interval: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict each row.

        Outside the fitted times the baseline continues as a straight line on its time scale. Predictions do
        not condition on a delayed entry. A warning tells if one rests on times at which nobody was at risk.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows. A row that lacks a covariate gets NaN.
        kind : {"survival", "hazard", "cumulative_hazard", "median", "restricted_mean", "link"}
            ``"link"`` is each equation's terms without its baseline.
        times : float or sequence of float, optional
            Where to evaluate a curve; by default at each row's own time. For the restricted mean, its
            horizons; by default the last fitted time.
        equation : {"event", "censoring"}
            Whose time to predict.
        interval : bool
            Add standard errors and intervals.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            A column for each time, or one named for ``kind``; with ``interval``, columns (quantity, statistic).
        """
        check_choice("kind", kind, (*CURVES, "median", "restricted_mean", "link"))
        if times is not None and kind in ("median", "link"):
            raise InputError(f"times does not apply to kind={kind!r}.")
        wanted, equations = level if interval else None, list(self.model.links) if kind == "link" else [equation]
        frame = self.model.covariates(data, [column for name in equations for column in self._covariates(name)])
        if kind == "link":
            values = np.stack([self._linear(self.model.curves(name, frame).columns, wanted) for name in equations], -1)
            return self._predictions(values, equations, frame, data)
        curves = self.model.curves(equation, frame)
        names: list[Any] = [kind]
        if kind == "median":
            function = curves.time_of(np.full(len(frame), np.log(2)))
            reached = function(self._typical[None], slice(None)).ravel()
        elif kind in CURVES and times is None:
            reached = self._own_times(data, kind)
            function = curves.at(kind, reached, own=True)
        else:
            reached = self._times(times, kind)
            function = self._at(curves, kind, reached)
            names = reached.tolist()
        self._extrapolation(equation, curves).check(kind, reached)
        return self._predictions(self._by_row(function, len(frame), wanted, max(len(names), 5)), names, frame, data)

    def _own_times(self, data: Any, kind: str) -> Floats:
        name = self.model.time_columns.time
        try:
            return self._times(as_numbers(self.model.covariates(data, [name])[name]), kind)
        except InputError as error:
            raise InputError(f"pass times=, or give each row a time in column {name!r}: {error}") from None

    def average(
        self,
        kind: str = "survival",
        *,
        times: Any = None,
        at: Mapping[str, Sequence[Any]] | None = None,
        equation: str = "event",
        data: Any = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Estimate a population's curve, with some covariates set to chosen values in every row.

        Parameters
        ----------
        kind : {"survival", "hazard", "cumulative_hazard", "restricted_mean"}
            Survival is averaged over the rows, and the others are those of that average curve.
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
        """
        check_choice("kind", kind, (*CURVES, "restricted_mean"))
        columns, grid = self._covariates(equation), self._times(times, kind)
        settings = {name: [values] if np.ndim(values) == 0 else list(values) for name, values in (at or {}).items()}
        for name in settings:
            check_choice("covariate", name, columns)
        others = [name for name in columns if name not in settings]
        population = Population.of(self.model, self.model.covariates(data, others), data, weights, by)
        population.require(others)
        codes, groups = population.groups()
        frames = [population.frame.assign(**dict(zip(settings, v, strict=True))) for v in product(*settings.values())]
        scenarios = [self.model.curves(equation, frame) for frame in frames]

        weighted = population.weights > 0
        members = [np.flatnonzero(weighted & (codes == number if by else True)) for number in range(len(groups))]
        if not members or not all(map(len, members)):
            raise InputError("there are no rows with a positive weight to average over.")
        self._check_average(equation, [curves.take(np.flatnonzero(weighted)) for curves in scenarios], kind, grid)

        def curve(curves: Curves, coefficients: Floats) -> Floats:
            if kind in ("survival", "restricted_mean"):
                mean = averaged(self._at(curves, kind, grid), population.weights, codes, max(len(grid), 5))
                return mean(coefficients)
            return np.hstack(
                [curves.take(rows).of_mixture(kind, grid, population.weights[rows], coefficients) for rows in members]
            )

        levels = {**settings, **({by: groups} if by else {}), "time": grid}
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))

        def function(coefficients: Floats) -> Floats:
            return np.hstack([curve(curves, coefficients).reshape(len(coefficients), -1) for curves in scenarios])

        table = self._table(function, index if len(levels) > 1 else index.get_level_values(0), level, draws)
        return table.rename(kind) if draws else table.rename_axis(columns=kind)

    def _check_average(self, equation: str, scenarios: Sequence[Curves], kind: str, times: Floats) -> None:
        """Warn once of each extrapolation. An average's hazard depends on who has survived, so on earlier times too."""
        with collected() as doubts:
            for curves in scenarios:
                self._extrapolation(equation, curves).check("cumulative_hazard" if kind == "hazard" else kind, times)
        for doubt in dict.fromkeys(doubts):
            warn(doubt, DataWarning)

    def simulate(self, data: Any = None, *, random_seed: int | None = None) -> pd.DataFrame:
        """Draw each equation's time, uncensored. A fit uses its estimates, and a posterior one of its draws.

        Like ``predict()``, it follows each row from time 0, whatever its entry.

        Parameters
        ----------
        data : DataFrame, optional
            The covariates. By default those of the fitted rows.
        random_seed : int, optional
            The same seed gives the same times.

        Returns
        -------
        DataFrame
            A column for each equation.
        """
        rng, equations = generator(random_seed), self.model.links
        frame = self.model.covariates(data, [column for name in equations for column in self._covariates(name)])
        require_complete(frame)
        coefficients, times = self._one_vector(rng), {}
        for name in equations:
            curves = self.model.curves(name, frame)
            times[name] = curves.draw(coefficients, np.zeros(len(frame)), rng)
            if len(frame):
                judged = self._extrapolation(name, curves)
                judged.check_time_zero()
                judged.check_gaps(times[name], cumulative=True)
        return pd.DataFrame(times, frame.index)

    def residuals(self, equation: str = "event") -> pd.Series:
        """Give the Cox-Snell residuals: each row's cumulative hazard between its entry and its exit.

        Parameters
        ----------
        equation : {"event", "censoring"}
            Whose hazard it is.

        Returns
        -------
        Series
            Under the model they are a censored sample from the unit exponential distribution.
        """
        self.model.rows.require_in_memory("a residual")
        seen, curves = self.model.follow_up, self.model.curves(equation, self.model.rows.frame)
        at_exit, at_entry = (
            self._by_row(curves.at("cumulative_hazard", times, own=True), len(times), None)[0, :, 0]
            for times in (seen.times, seen.entries)
        )
        return pd.Series(at_exit - at_entry, self.model.rows.frame.index, name="cox_snell")
