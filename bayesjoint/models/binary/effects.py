"""Averages over a population: treatment effects, prevalences and marginal effects."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.data.columns import as_binary, is_numeric, label
from bayesjoint.errors import InputError, check_choice, listing, located
from bayesjoint.models.binary.predictions import BinaryPredictions
from bayesjoint.results.drawn import RowFunction
from bayesjoint.results.population import Population


def _difference(high: RowFunction, low: RowFunction, width: float = 1.0) -> RowFunction:
    return lambda coefficients, rows: (high(coefficients, rows) - low(coefficients, rows)) / width


class BinaryEffects(BinaryPredictions):
    """The population-level reports of a joint binary model."""

    @property
    def naive(self) -> Self:
        """The same equations fitted as if each were alone, which ignores confounding and selection."""
        raise NotImplementedError

    def _population(self, data: Any, columns: Sequence[str], weights: str | None, by: str | None) -> Population:
        frame = self._chances(data, columns, as_observed=True).frame
        return Population.of(self.model, frame, data, weights, by)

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
            A column of survey weights. By default the model's weights, or equal ones for new data.
        by : str, optional
            A column within whose levels to average.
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
        summed, known = self._roles(treatment, outcome, effect, treated)
        equations = self.model.equations
        involved = [outcome, *summed, *known] + (equations.dependence if summed or known else [])
        columns = [name for name in equations.columns_of(involved) if name not in (*summed, treatment)]
        population = self._population(data, columns + known + [treatment] * treated, weights, by)
        if treated:
            population = population.where(as_binary(population.frame[treatment]) == 1)
        population.require(
            [name for name in columns if name not in known or name in self.model.structure.parents[outcome]]
        )
        chances = self.model.chances(population.frame)
        low, high = (chances.chance(outcome, {treatment: value}, summed, known) for value in self._arms(treatment))
        name = f"{effect} effect of {treatment} on {outcome}" + (" in the treated" if treated else "")
        return population.report(self, _difference(high, low), name, level, draws)

    def _roles(self, treatment: str, outcome: str, effect: str, treated: bool) -> tuple[list[str], list[str]]:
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
        known = []
        if treated and treatment in structure.responses:
            known = [treatment, *structure.ancestors(treatment), *structure.selectors[treatment], *upstream]
            known = [y for y in dict.fromkeys(known) if effect == "direct" or treatment not in structure.ancestors(y)]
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
        equations, summed = self.model.equations, self.model.structure.ancestors(outcome)
        involved = [outcome, *summed] + (equations.dependence if summed else [])
        columns = [name for name in equations.columns_of(involved) if name not in summed]
        population = self._population(data, columns, weights, by)
        population.require(columns)
        chance = self.model.chances(population.frame).chance(outcome, {}, summed)
        return population.report(self, chance, f"prevalence of {outcome}", level, draws)

    def marginal_effects(
        self,
        outcome: str,
        covariates: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the average direct effect of covariates on the chance of an outcome.

        A numeric covariate gets the mean derivative. A factor or a 0/1 covariate gets the mean change from
        its first level to each other one.

        Parameters
        ----------
        outcome : str
            A response.
        covariates : str or sequence of str, optional
            Columns of its equation. By default all but those of random and spatial effects.
        data, weights, by, level
            As for `ate`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (covariate, contrast) and any ``by``.
        """
        check_choice("outcome", outcome, self.model.structure.responses)
        predictor = self.model.layout.predictors[outcome]
        columns, grouping = predictor.formula.columns, predictor.grouping_columns
        if covariates is None:
            covariates = [name for name in columns if name not in grouping]
        population = self._population(data, columns, weights, by)
        population.require(columns)
        tables = {}
        for name in [covariates] if isinstance(covariates, str) else covariates:
            with located(f"Equation {outcome!r}"):
                check_choice("covariate", name, columns)
            for contrast, function in self._contrasts(population.frame, outcome, name).items():
                tables[name, contrast] = population.table(self, function, level)
        if not tables:
            raise InputError(f"equation {outcome!r} has no covariates.")
        table = pd.concat(tables, names=["covariate", "contrast"])
        return table if by else table.droplevel(-1)

    def _contrasts(self, frame: pd.DataFrame, outcome: str, name: str) -> dict[str, RowFunction]:
        fitted, chances = self.model.rows.frame, self.model.chances(frame)
        values = fitted.loc[self.model.equations.active(fitted)[outcome], name]
        as_factor = name in self.model.layout.predictors[outcome].factor_columns
        if as_factor or not is_numeric(values) or values.isin([0, 1]).all():
            first, *others = pd.factorize(values, sort=True)[1]
            base = chances.margin(outcome, {name: first})
            return {
                f"{label(v)} - {label(first)}": _difference(chances.margin(outcome, {name: v}), base) for v in others
            }
        step = 1e-5 * float(values.std())
        low, high = (self.model.chances(frame.assign(**{name: frame[name] + h})).margin(outcome) for h in (-step, step))
        return {"slope": _difference(high, low, 2 * step)}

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
