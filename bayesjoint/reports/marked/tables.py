"""The tables of a marked process: its curves, its scores' covariance, and predictions for subjects."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, require_complete
from bayesjoint.data.durations import refuse_durations
from bayesjoint.errors import InputError, check_choice, check_count
from bayesjoint.models.result import Result, term_index
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.draws import STATISTICS, side_by_side
from bayesjoint.specifications.marked.parameters import Identified
from bayesjoint.specifications.marked.simulation import draw_subjects
from bayesjoint.specifications.marked.subjects import Subjects
from bayesjoint.specifications.marked.variables import Rotated

if TYPE_CHECKING:
    from bayesjoint.models.marked import MarkedProcess

GRID_POINTS = {1: 101, 2: 25}


class MarkedTables(Result):
    """The tables of a marked process."""

    model: "MarkedProcess"

    @property
    def _rotated(self) -> Rotated:
        assert isinstance(self._groups[0], Rotated)
        return self._groups[0]

    def _identified(self, function: Callable[[Identified], Floats], level: float | None) -> Floats:
        return self._summarize(lambda vectors: function(self._rotated(vectors)), level)

    def _points(self, points: Any) -> tuple[Floats, pd.Index]:
        """Read ``points=``, and give the basis there. By default they are a grid over the domain."""
        names, domain = list(self.model.columns.times), self.model.basis.domain
        if points is None:
            index = pd.MultiIndex.from_product(
                [np.linspace(ends[0], ends[1], GRID_POINTS[len(names)]) for ends in domain], names=names
            )
        elif isinstance(points, pd.DataFrame | dict):
            index = pd.MultiIndex.from_frame(self.model.covariates(points, names))
        elif np.shape(points)[1:] not in ([(), (1,)] if len(names) == 1 else [(2,)]):
            raise InputError(f"points must have a value of {' and of '.join(names)} for each point.")
        else:
            refuse_durations("points", points)
            index = pd.MultiIndex.from_arrays(np.reshape(points, (-1, len(names))).T, names=names)
        frame = index.to_frame(index=False)
        require_complete(frame)
        self.model.columns.check_inside(frame, domain)
        values = np.column_stack([as_numbers(frame[name]) for name in names])
        return self.model.basis(values), index if len(names) > 1 else index.get_level_values(0)

    @property
    def noise_sd(self) -> float:
        """The standard deviation of a value around its subject's trajectory."""
        return float(self._identified(lambda found: found.noise, None)[0])

    def curves(self, points: Any = None, *, interval: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Evaluate the means and the components.

        Parameters
        ----------
        points : array-like, optional
            Times, or pairs of coordinates. By default a grid over the domain.
        interval : bool
            Add standard errors and pointwise intervals.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``log_intensity``, ``mean``, ``intensity_pc1``…, ``value_pc1``…; with ``interval``, columns
            (quantity, statistic).
        """
        (functions, index), (timing, values) = self._points(points), self.model.parameters.components
        names = [
            "log_intensity",
            "mean",
            *(f"intensity_pc{k + 1}" for k in range(timing)),
            *(f"value_pc{k + 1}" for k in range(values)),
        ]

        def function(found: Identified) -> Floats:
            rows = [found.intensity[:, :1], found.value[:, :1], found.intensity[:, 1:], found.value[:, 1:]]
            return np.asarray(functions @ np.hstack(rows).mT)

        return side_by_side(self._identified(function, level if interval else None), names, index)

    def score_covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the scores.

        Returns
        -------
        DataFrame
            Labelled ``u1``… for the intensity's components and ``v1``… for the values'.
        """
        names = [name for part in self._rotated.score_names for name in part]
        return pd.DataFrame(self._identified(lambda found: found.covariance, None)[0], names, names)

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the standard deviations of the scores and of the noise.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (equation, term).
        """
        u, v = self._rotated.score_names
        labels = [("intensity", f"sd({name})") for name in u] + [("value", f"sd({name})") for name in (*v, "noise")]
        found = self._identified(lambda found: np.c_[np.linalg.norm(found.factor, axis=2), found.noise], level)
        return pd.DataFrame(found.T, term_index(labels), STATISTICS)

    def _cross(self, vectors: Floats, correlations: bool) -> Floats:
        factor, timing = self._rotated(vectors).factor, self.model.parameters.components[0]
        with np.errstate(invalid="ignore"):
            factor = factor / np.linalg.norm(factor, axis=2, keepdims=True) if correlations else factor
        return np.asarray(factor[:, :timing] @ factor[:, timing:].mT).reshape(len(vectors), -1)

    def _cross_table(self, correlations: bool, level: float, **options: Any) -> pd.DataFrame:
        for name in options:
            check_choice("option for this kind of result", name, ["draws"])
        index = pd.MultiIndex.from_product(self._rotated.score_names, names=["u", "v"])
        return self._table(lambda vectors: self._cross(vectors, correlations), index, level, **options)

    def cross_covariances(self, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Tabulate the covariances between the timing scores and the value scores.

        Parameters
        ----------
        level : float
            The probability in each interval.
        **options
            For a fit, ``information``: its intervals come from the covariance in the tangent space of the
            constraints, with the ``"observed"`` penalized information (the default) or the paper's sum of
            squared ``"scores"``, which is far too wide unless subjects well outnumber parameters. For a posterior
            or a bootstrap, ``draws=True`` gives the draws.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (u, v).
        """
        return self._cross_table(False, level, **options)

    def cross_correlations(self, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Tabulate the correlations between the timing scores and the value scores.

        Parameters
        ----------
        level, **options
            As for `cross_covariances`.

        Returns
        -------
        DataFrame
            As for `cross_covariances`.
        """
        return self._cross_table(True, level, **options)

    def _subjects(self, data: Any) -> Subjects:
        if data is None:
            return self.model.subjects
        frame = self.model.covariates(data, self.model.columns.names)
        self.model.columns.check_inside(frame, self.model.basis.domain)
        return self.model.columns.read(frame)

    def _by_subject(
        self, subjects: Subjects, function: Callable[[Identified, Floats], Floats], level: float | None, width: int
    ) -> Floats:
        """Summarize a function of the parameters and of scores (draws, subjects, p) drawn given the data."""
        process = self.model.process_of(subjects)
        noise = np.random.default_rng(0).normal(size=(len(self._draws), self.model.parameters.total, 1))

        def evaluate(vectors: Floats, rows: slice) -> Floats:
            modes, covariances = map(np.array, zip(*map(process.take(rows).modes, vectors), strict=True))
            if len(vectors) > 1:
                modes += (np.linalg.cholesky(covariances) @ noise[:, None])[..., 0]
            found = self._rotated(vectors)
            return function(found, modes @ found.factor.mT)

        return self._by_row(evaluate, len(subjects), level, width)

    def scores(self, data: Any = None, *, interval: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Estimate each subject's scores from its times and values.

        Parameters
        ----------
        data : DataFrame, optional
            Other subjects, in the model's format. By default the fitted ones.
        interval : bool
            Add standard errors and intervals, which include the parameters' uncertainty.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            A row for each subject, with ``u1``…, ``v1``…; with ``interval``, columns (quantity, statistic).
        """
        subjects, names = self._subjects(data), [name for part in self._rotated.score_names for name in part]
        values = self._by_subject(subjects, lambda _, scores: scores, level if interval else None, len(names) ** 2)
        return side_by_side(values, names, subjects.labels)

    def predict(
        self, data: Any = None, *, points: Any = None, interval: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict each subject's intensity and trajectory from its times and values.

        Parameters
        ----------
        data, interval, level
            As for `scores`. A subject who is still being followed needs its ``follow_up``, or the time without
            observations counts as evidence of a low intensity.
        points
            As for `curves`.

        Returns
        -------
        DataFrame
            ``intensity`` and ``value`` (without noise), indexed by subject and point.
        """
        subjects, timing = self._subjects(data), self.model.parameters.components[0]
        functions, index = self._points(points)

        def function(found: Identified, scores: Floats) -> Floats:
            log_rate = (found.intensity[:, :1] + scores[..., :timing] @ found.intensity[:, 1:]) @ functions.T
            path = (found.value[:, :1] + scores[..., timing:] @ found.value[:, 1:]) @ functions.T
            return np.stack([np.exp(log_rate), path], axis=-1)

        values = self._by_subject(subjects, function, level if interval else None, 2 * len(index))
        rows = pd.concat(dict.fromkeys(subjects.labels, pd.Series(0, index)), names=[subjects.labels.name]).index
        return side_by_side(values.reshape(len(values), -1, 2), ["intensity", "value"], rows)

    def simulate(self, subjects: int | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
        """Draw new subjects. A fit uses its estimates, and a posterior one of its draws.

        Parameters
        ----------
        subjects : int, optional
            How many, each followed over the whole domain. By default the fitted ones, with their follow-up.
        random_seed : int, optional
            The same seed gives the same data.

        Returns
        -------
        DataFrame
            In the model's format.
        """
        rng, like, columns = generator(random_seed), self.model.subjects, self.model.columns
        if subjects is not None:
            check_count("subjects", subjects)
            ends = None if like.ends is None else np.full(subjects, self.model.basis.domain[0, 1])
            like = Subjects(pd.RangeIndex(subjects), like.owners, like.points, like.values, ends)
        drawn = draw_subjects(self._rotated(self._one_vector(rng)[None]), self.model.basis, like, rng)
        owners = np.r_[drawn.owners, np.setdiff1d(np.arange(len(drawn)), drawn.owners)]
        frame = pd.DataFrame(np.c_[drawn.points, drawn.values], columns=[*columns.times, columns.value]).reindex(
            range(len(owners))
        )
        frame.insert(0, columns.subject, drawn.labels[owners])
        if drawn.ends is not None:
            frame[columns.follow_up] = drawn.ends[owners]
        return frame.sort_values([columns.subject, *columns.times], ignore_index=True)

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        return super()._tables(level) | {"cross_correlations": self.cross_correlations(level=level)}

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"curves": self.curves(interval=True), "scores": self.scores()}
