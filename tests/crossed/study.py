"""A model's arguments together with its data: what an option line gives, and an equivalent input changes."""

from dataclasses import dataclass, field, replace
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import bayesjoint as bj
from tests.crossed.data import with_grouped_outcome, with_outcome


class Option:
    """Arguments of a constructor, further ``terms`` for the last formula, and arguments of ``fit()``.

    ``along`` names kinds of terms that the line takes along.
    """

    def __init__(self, *along, terms=None, fit=None, **arguments):
        self.along, self.terms, self.fit, self.arguments = along, terms, fit or {}, arguments

    def applied_to(self, study):
        study = replace(study.having(**self.arguments), fit_options=study.fit_options | self.fit)
        if not self.terms:
            return study
        *others, last = study.formulas
        return study.with_formulas([*others, f"{last} + {self.terms}"])


class Plain:
    """A class's simplest model, with the rows to fit and the new rows that its reports get as ``data=``."""

    def __init__(self, model_class, table, new, **arguments):
        self.study = Study("", model_class, arguments, {}, table, new)

    def with_each(self, options, kinds_of_terms=()):
        taken = {name for option in options.values() for name in option.along}
        options = options | {name: kinds_of_terms[name] for name in kinds_of_terms if name not in taken}
        return [self._with(name, option, kinds_of_terms) for name, option in options.items()]

    def _with(self, name, option, kinds_of_terms):
        study = option.applied_to(replace(self.study, name=" + ".join([name, *option.along])))
        for kind in option.along:
            study = kinds_of_terms[kind].applied_to(study)
        if "families" in study.arguments:
            limits = study.arguments.get("censored", {}).get("y", {})
            bounds = limits.get("lower", -np.inf), limits.get("upper", np.inf)
            study = study.with_tables(lambda table: with_outcome(table, study.arguments["families"][-1], bounds))
        if study.arguments.get("formula", "").startswith("score"):
            family, inflated = study.arguments["family"], "zero_inflation" in study.arguments
            study = study.with_tables(lambda table: with_grouped_outcome(table, family, inflated))
        # A response that is not seen must be blank.
        for response, selectors in study.arguments.get("observed_if", {}).items():
            seen = study.table[selectors].all(axis=1)
            study = replace(study, table=study.table.assign(**{response: study.table[response].where(seen)}))
        return study


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    model_class: type
    arguments: dict
    fit_options: dict
    #: A column ``spare`` marks any rows that the model must leave out.
    table: pd.DataFrame
    new: pd.DataFrame
    #: The (origin, unit) of each column that was shifted and rescaled.
    scales: dict = field(default_factory=dict)
    #: Turns the table into what the constructor gets.
    handed_over: object = pd.DataFrame.copy
    #: Whether the fit is saved and loaded before it is asked anything.
    reloaded: bool = False

    def __str__(self):
        return f"{self.model_class.__name__}: {self.name}"

    @property
    def formulas(self):
        given = self.arguments.get("formulas") or self.arguments["formula"]
        return [given] if isinstance(given, str) else given

    @property
    def has_design(self):
        return bool(self.arguments.keys() & {"robust", "cluster", "survey"})

    @property
    def is_reml(self):
        is_normal = self.arguments.get("family") in ("gaussian", "lognormal")
        return self.fit_options.get("reml", is_normal and not self.survey_weights)

    @property
    def survey_weights(self):
        return self.arguments.get("survey", {}).get("weights")

    @property
    def fitted_rows(self):
        return self.table[~self.table["spare"].to_numpy(bool)] if "spare" in self.table else self.table

    def having(self, **arguments):
        """Replace some arguments. Priors are added to those that there are."""
        if "priors" in arguments:
            arguments["priors"] = self.arguments.get("priors", {}) | arguments["priors"]
        return replace(self, arguments=self.arguments | arguments)

    def without_prior(self, key):
        priors = {name: prior for name, prior in self.arguments.get("priors", {}).items() if name != key}
        return replace(self, arguments=self.arguments | {"priors": priors})

    def with_formulas(self, formulas):
        return self.having(formulas=formulas) if "formulas" in self.arguments else self.having(formula=formulas[0])

    def with_tables(self, change):
        return replace(self, table=change(self.table), new=change(self.new))

    def model(self):
        return self.model_class(data=self.handed_over(self.table), **self.arguments)

    def fit(self):
        fit = self.model().fit(**self.fit_options)
        return reload(fit) if self.reloaded else fit


def reload(result):
    with TemporaryDirectory() as folder:
        result.save(f"{folder}/result.nc")
        return bj.load(f"{folder}/result.nc")
