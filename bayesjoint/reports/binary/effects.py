"""Averages over a population: treatment effects and prevalences."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.data.columns import as_binary, name_rows
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.reports.binary.predictions import BinaryPredictions
from bayesjoint.reports.population import Population
from bayesjoint.specifications.binary.probabilities import difference


class BinaryEffects(BinaryPredictions):
    """The population-level reports of a joint binary model."""

    @property
    def naive(self) -> Self:
        """The same equations fitted as if each were alone, which ignores confounding and selection."""
        raise NotImplementedError

    def _population(self, data: Any, columns: Sequence[str], weights: str | None, by: str | None) -> Population:
        frame = self._chances(data, columns, as_observed=True).frame
        if by in self.model.structure.responses and (unseen := frame[by].isna().to_numpy()).any():
            raise InputError(
                f"by={by!r} is a response that is missing or not seen in {name_rows(frame, unseen)}. Pass the rows"
                " where it is seen as data=, or group by the response that selects it."
            )
        return Population.of(self.model, frame, data, weights, by)

    def _columns_for(self, responses: Sequence[str]) -> list[str]:
        """List the columns that the chance of an event about these responses depends on."""
        equations, hub = self.model.equations, self.model.copula.hub
        coupled = [*equations.dependence, *([] if hub is None else [equations.structure.responses[hub]])]
        return equations.columns_of([*responses, *(coupled if len(responses) > 1 else ())])

    def _known_by(self, by: str | None, outcome: str) -> list[str]:
        """List the responses on which an effect within the levels of ``by`` is conditioned."""
        structure = self.model.structure
        known = structure.history(by) if by in structure.responses else []
        if outcome in known:
            raise InputError(
                f"an effect on {outcome!r} cannot be taken by={by!r}, which is that outcome or comes after it. Group by"
                " a covariate, or by a response that comes before."
            )
        return known

    def _beside_naive(self, report: Callable[[Self], Any], draws: bool) -> pd.DataFrame:
        if draws:
            raise InputError("draws=True gives one model's draws. For the other's, call the same method of .naive.")
        found = {"joint": report(self), "naive": report(self.naive)}
        if isinstance(found["joint"], pd.Series):
            return pd.DataFrame(found).T.rename_axis("model")
        return pd.concat(found, names=["model"])

    def ate(
        self,
        treatment: str,
        outcome: str,
        *,
        effect: str = "direct",
        treated: bool = False,
        naive: bool = False,
        data: Any = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Estimate the average change in the chance of an outcome when a treatment is set to 1 rather than 0.

        The predictors are recomputed from the formulas, so interactions and ``by=`` smooths count.

        Parameters
        ----------
        treatment : str
            A response, or a 0/1 or yes/no covariate.
        outcome : str
            A response.
        effect : {"direct", "total"}
            The direct effect holds the other responses in the outcome's equation at their observed values.
            The total effect lets them follow the treatment.
        treated : bool
            Average over the treated only. For an endogenous treatment this conditions on their having been
            treated, which says something about their unobserved traits.
        naive : bool
            Add a row for the estimate that ignores the correlations.
        data : DataFrame, optional
            The population. By default the fitted rows, including those whose outcome was not seen.
        weights : str, optional
            A column of survey weights. They multiply the model's frequency weights, where the rows have those.
        by : str, optional
            A column within whose levels to average. A response is also conditioned on, as with ``treated``: by the
            treatment, these are the effects in the untreated and in the treated.
        level : float
            The probability in the interval.
        draws : bool
            Give the draws as an ``xarray.DataArray``, which can be added to ``idata.posterior``.

        Returns
        -------
        Series or DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, named for the kind of effect. With ``by`` or
            ``naive`` it has a row for each level or model.
        """
        if naive:
            options: dict[str, Any] = {
                "effect": effect,
                "treated": treated,
                "data": data,
                "weights": weights,
                "by": by,
            }
            return self._beside_naive(lambda result: result.ate(treatment, outcome, level=level, **options), draws)
        check_choice("effect", effect, ("direct", "total"))
        summed, known = self._roles(treatment, outcome, effect, treated, by)
        # Known responses came about under the treatment as it was. Otherwise its observed value does not matter.
        is_read = bool(known) and treatment not in self.model.structure.responses
        unread = summed if is_read else [*summed, treatment]
        columns = [name for name in self._columns_for([outcome, *summed, *known]) if name not in unread]
        population = self._population(data, columns + known + [treatment] * treated, weights, by)
        if treated:
            population = population.where(as_binary(population.frame[treatment]) == 1)
        population.require(
            [name for name in columns if name not in known or name in self.model.structure.parents[outcome]]
        )
        chances = self.model.chances(population.frame)
        low, high = (chances.chance(outcome, {treatment: value}, summed, known) for value in self._arms(treatment))
        name = f"{effect} effect of {treatment} on {outcome}" + (" in the treated" if treated else "")
        return population.report(self, difference(high, low), name, level, draws)

    def _roles(
        self, treatment: str, outcome: str, effect: str, treated: bool, by: str | None
    ) -> tuple[list[str], list[str]]:
        """Give the responses to sum over and those to condition on."""
        structure, equations = self.model.structure, self.model.equations
        check_choice("outcome", outcome, structure.responses)
        check_choice("treatment", treatment, equations.columns)
        upstream = structure.ancestors(outcome, cut=[treatment])
        if treatment not in equations.columns_of([outcome, *upstream] if effect == "total" else [outcome]):
            indirect = (
                " Try effect='total'." if treatment in equations.columns_of(upstream) else " Add it to the formula."
            )
            raise InputError(
                f"{treatment!r} is not in the equation of {outcome!r}, so it has no {effect} effect.{indirect}"
            )
        mediators = [y for y in upstream if treatment in equations.columns_of([y, *structure.ancestors(y)])]
        following = mediators if effect == "total" else []
        known = self._known_by(by, outcome)
        if clash := [y for y in known if y in following]:
            raise InputError(
                f"the total effect lets {listing(clash)} follow the treatment, so it cannot be taken by={by!r}. Use"
                " effect='direct', or group by a column that the treatment does not affect."
            )
        if treated and treatment in structure.responses:
            known += structure.history(treatment)
        if known:
            known = list(dict.fromkeys([*known, *(y for y in upstream if y not in following)]))
        return [y for y in upstream if effect == "total" and y not in known], known

    def _arms(self, treatment: str) -> list[Any]:
        """Give the treatment's two values as the formulas know them, the untreated one first."""
        values = self.model.rows.frame[treatment].dropna().drop_duplicates()
        try:
            codes = as_binary(values)
        except InputError:
            codes = np.empty(0)
        if sorted(codes) != [0, 1]:
            raise InputError(
                f"the treatment {treatment!r} must be 0/1 or yes/no, but has {listing(values)}. Use marginal_effects()."
            )
        return list(values.iloc[np.argsort(codes)])

    def prevalence(
        self,
        outcome: str,
        *,
        naive: bool = False,
        data: Any = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Estimate the share of a population in which a response is 1, whether or not it was seen.

        Parameters
        ----------
        outcome : str
            A response. Any responses in its equation follow their own equations.
        naive, data, weights, by, level, draws
            As for `ate`.

        Returns
        -------
        Series or DataFrame
            As for `ate`.
        """
        if naive:
            return self._beside_naive(
                lambda r: r.prevalence(outcome, data=data, weights=weights, by=by, level=level), draws
            )
        check_choice("outcome", outcome, self.model.structure.responses)
        structure = self.model.structure
        known = [by, *structure.selectors[by]] if by in structure.responses else []
        if outcome in known:
            raise InputError(f"within a level of by={by!r}, {outcome!r} is all 0 or all 1. Group by another column.")
        causes = dict.fromkeys(y for name in (outcome, *known) for y in structure.ancestors(name))
        summed = [y for y in causes if y not in (outcome, *known)]
        columns = [name for name in self._columns_for([outcome, *summed, *known]) if name not in (outcome, *summed)]
        population = self._population(data, columns + known, weights, by)
        population.require(columns)
        chances = self.model.chances(population.frame)
        chance = chances.conditional(outcome, summed, known) if known else chances.chance(outcome, {}, summed)
        return population.report(self, chance, f"prevalence of {outcome}", level, draws)

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        structure, equations, tables = self.model.structure, self.model.equations, {}
        for outcome in structure.responses if equations.dependence else ():
            with suppress(InputError):  # There is no average where unseen rows lack a covariate.
                for treatment in structure.parents[outcome]:
                    tables[f"direct effect of {treatment} on {outcome}"] = self.ate(treatment, outcome, naive=True)
            with suppress(InputError):
                if structure.selectors[outcome]:
                    tables[f"prevalence of {outcome}"] = self.prevalence(outcome, naive=True)
        return super()._further_tables() | ({"effects": pd.concat(tables, names=["quantity"])} if tables else {})
