"""Predictions, dependence and simulation from a joint binary model."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_binary, as_frame, require_complete
from bayesjoint.errors import InputError, check_choice
from bayesjoint.models.result import Result
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.draws import STATISTICS, RowFunction, averaged
from bayesjoint.specifications.binary.probabilities import Probabilities

if TYPE_CHECKING:
    from bayesjoint.models.binary import JointBinary

KINDS = ("link", "marginal", "joint", "conditional", "dependence")


class BinaryPredictions(Result):
    """The row-by-row reports of a joint binary model."""

    model: "JointBinary"

    def _chances(self, data: Any, columns: Sequence[str], *, as_observed: bool = False) -> Probabilities:
        """Read rows. With ``as_observed`` the selection rules blank the responses that are not seen."""
        structure = self.model.structure
        if data is None:
            self.model.rows.require_in_memory("this")
        if as_observed:
            present = self.model.rows.frame.columns if data is None else as_frame(data).columns
            columns = [
                *columns,
                *(y for name in columns for y in structure.selectors.get(name, ()) if y in present),
            ]
        return self.model.chances(structure.encode(self.model.covariates(data, columns), strict=as_observed))

    def predict(
        self,
        data: Any = None,
        kind: str = "marginal",
        *,
        given: Mapping[str, Any] | None = None,
        interval: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict each row.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows. A row that lacks a covariate gets NaN.
        kind : {"marginal", "link", "joint", "conditional", "dependence"}
            ``"link"`` is each equation's predictor η, and ``"marginal"`` is F(η): the chance of a 1 if all
            covariates, endogenous ones too, were set to the row's values. ``"joint"`` is the chance of each
            pattern, such as ``"y1=1, y2=0"``, with every response following its equation and none hidden by
            selection. ``"conditional"`` is each response's chance of a 1 given the others. ``"dependence"``
            is each pair's copula parameter.
        given : dict, optional
            For ``"conditional"``: the responses to condition on, with their values. By default each response
            is conditioned on the row's values of the others, where those are seen.
        interval : bool
            Add standard errors and intervals.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            A column for each quantity, or with ``interval`` columns (quantity, statistic).
        """
        check_choice("kind", kind, KINDS)
        if given is not None and kind != "conditional":
            raise InputError("given applies to kind='conditional' only.")
        equations, responses = self.model.equations, self.model.structure.responses
        wanted = level if interval else None
        if kind in ("link", "marginal"):
            chances, names = self._chances(data, equations.columns_of(responses)), responses
            if kind == "link":
                values = np.stack([self._linear(chances.columns(name), wanted) for name in names], axis=-1)
            else:
                values = np.stack([self._by_row(chances.margin(y), len(chances.frame), wanted) for y in names], axis=-1)
        else:
            chances, names, function = self._coupled(data, kind, given)
            values = self._by_row(function, len(chances.frame), wanted)
        return self._predictions(values, names, chances.frame, data)

    def _coupled(
        self, data: Any, kind: str, given: Mapping[str, Any] | None
    ) -> tuple[Probabilities, list[str], RowFunction]:
        """Set up the predictions that involve the copula."""
        equations, responses = self.model.equations, self.model.structure.responses
        if kind != "joint" and len(responses) == 1:
            raise InputError(f"kind={kind!r} needs two or more equations.")
        if kind == "dependence":
            chances = self._chances(data, equations.columns_of(equations.dependence))
            both, count = chances.pairwise(), len(equations.pairs)
            return chances, equations.pairs, lambda coefficients, rows: both(coefficients, rows)[..., :count]
        from_rows = kind == "conditional" and given is None
        chances = self._chances(data, equations.columns if from_rows else equations.exogenous, as_observed=from_rows)
        patterns = np.array(list(product((0, 1), repeat=len(responses))))
        terms = [chances.log_pattern(dict(zip(responses, pattern, strict=True))) for pattern in patterns.tolist()]

        def log_joint(coefficients: Floats, rows: slice) -> Floats:
            return np.stack([term(coefficients, rows) for term in terms], axis=-1)

        if kind == "joint":
            names = [", ".join(f"{y}={v}" for y, v in zip(responses, pattern, strict=True)) for pattern in patterns]
            return chances, names, lambda coefficients, rows: np.exp(log_joint(coefficients, rows))
        facts = chances.frame[responses].to_numpy() if given is None else self._read_given(given, len(chances.frame))
        targets = [j for j, name in enumerate(responses) if name not in (given or ())]

        def conditional(coefficients: Floats, rows: slice) -> Floats:
            joint, results = log_joint(coefficients, rows), []
            clashes = facts[rows, None, :] == 1 - patterns
            for j in targets:
                possible = np.where(np.delete(clashes, j, axis=2).any(axis=2), -np.inf, joint)
                results.append(
                    np.exp(logsumexp(possible[..., patterns[:, j] == 1], axis=-1) - logsumexp(possible, axis=-1))
                )
            return np.stack(results, axis=-1)

        return chances, [responses[j] for j in targets], conditional

    def _read_given(self, given: Mapping[str, Any], count: int) -> Floats:
        responses = self.model.structure.responses
        if not isinstance(given, Mapping) or not 0 < len(given) < len(responses):
            raise InputError(f"given must set some of the responses but not all, as in {{{responses[0]!r}: 1}}.")
        facts = np.full((count, len(responses)), np.nan)
        for name, value in given.items():
            check_choice("response", name, responses)
            facts[:, responses.index(name)] = as_binary(pd.Series([value], name=name))
        return facts

    def dependence(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the dependence of each pair of responses, averaged over the fitted rows.

        Parameters
        ----------
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            A row for each pair: ``estimate``, ``se``, ``lower`` and ``upper`` of the correlation, or of the
            copula's parameter, and Kendall's ``tau`` with ``tau_lower`` and ``tau_upper``.
        """
        parameter, tau = np.split(self._summarize(self._mean_dependence(), level), 2, axis=1)
        table = pd.DataFrame(parameter.T, pd.Index(self.model.equations.pairs, name="pair"), STATISTICS)
        table = table.assign(tau=tau[0], tau_lower=tau[2], tau_upper=tau[3])
        if self._dependence_at_boundary():
            table[["se", "lower", "upper", "tau_lower", "tau_upper"]] = np.nan
        return table

    def _mean_dependence(self) -> Callable[[Floats], Floats]:
        """Make the function that gives each pair's parameter and then each one's tau, averaged over the rows."""
        equations, rows = self.model.equations, self.model.rows
        names = equations.columns_of(equations.dependence)
        frame, weights = (names and rows.tally(names)) or (rows.frame[names], rows.weights)
        known = frame.notna().all(axis=1).to_numpy() if frame.shape[1] else np.arange(len(frame)) == 0
        mean = averaged(self.model.chances(frame[known]).pairwise(), weights[known])
        return lambda coefficients: mean(coefficients)[:, 0]

    def _dependence_at_boundary(self) -> bool:
        return False

    def simulate(self, data: Any = None, *, random_seed: int | None = None) -> pd.DataFrame:
        """Draw new responses, following the recursion and the selection rules.

        A fit uses its estimates, and a posterior one of its draws.

        Parameters
        ----------
        data : DataFrame, optional
            The covariates. By default those of the fitted rows.
        random_seed : int, optional
            The same seed gives the same responses.

        Returns
        -------
        DataFrame
            A column for each response, with NaN where it is not seen.
        """
        rng, chances = generator(random_seed), self._chances(data, self.model.equations.exogenous)
        require_complete(chances.frame)
        values = chances.simulate(self._one_vector(rng), rng)
        return pd.DataFrame(values.T, chances.frame.index, self.model.structure.responses)

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        own = {"dependence": self.dependence(level=level)} if self.model.equations.dependence else {}
        return super()._tables(level) | own
