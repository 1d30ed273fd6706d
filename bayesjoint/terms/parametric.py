"""The unpenalized terms of a predictor, coded by formulaic and standardized."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, check_is_factor, is_numeric, refuse
from bayesjoint.errors import InputError, listing
from bayesjoint.terms.expressions import (
    CONTEXT,
    Expression,
    Syntax,
    check_text_operands,
    factor_values,
    operands,
    require_finite,
)
from bayesjoint.terms.limits import check_size

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Parametric:
    """Columns (x - centre) / scale, whose coefficients do not depend on the covariates' units.

    Attributes
    ----------
    names, terms : tuple of str
        Each column's label, and the formula term that it belongs to.
    """

    spec: ModelSpec
    columns: tuple[str, ...]
    numeric_columns: frozenset[str]
    factors: dict[str, Expression]
    names: tuple[str, ...]
    terms: tuple[str, ...]
    centre: Floats
    scale: Floats

    @classmethod
    def learn(
        cls, terms: Sequence[Term], columns: Sequence[str], frame: pd.DataFrame, weights: Floats
    ) -> tuple["Parametric", Floats]:
        """Freeze levels, transforms and scales on the fitted rows, and give the matrix on those rows."""
        factors = _factors(terms, frame)
        _check_levels_are_few(terms, factors, frame)
        data = operands(frame, columns)
        for name, values in data.items():
            if isinstance(values.dtype, pd.CategoricalDtype):
                data[name] = values.cat.remove_unused_categories()
        matrix, spec = _code(ModelSpec(SimpleFormula(terms), na_action="ignore", output="numpy"), data)
        names = tuple(spec.column_names)
        _check_finite(spec, matrix, frame)
        owner = {index: str(term) for term, indices in spec.term_indices.items() for index in indices}
        centre = weights @ matrix / weights.sum() if INTERCEPT in names else np.zeros(len(names))
        centre[[name == INTERCEPT for name in names]] = 0
        scale = np.sqrt(weights @ (matrix - centre) ** 2 / weights.sum())
        if constant := [name for name, flat in zip(names, scale <= 1e-13 * abs(centre), strict=True) if flat]:
            raise InputError(
                f"{listing(constant)} is the same in every row, so it has no effect to estimate. Remove it."
            )
        numeric = frozenset(name for name in columns if is_numeric(frame[name]))
        owners = tuple(owner[index] for index in range(len(names)))
        return cls(spec, tuple(columns), numeric, factors, names, owners, centre, scale), (matrix - centre) / scale

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Give the standardized matrix on new rows."""
        data = operands(frame, self.columns)
        for name, source in self.factors.items():
            _check_known(source(frame), self.spec.encoder_state[name][1]["categories"])
        for name in self.columns:
            if name in self.numeric_columns and not any(name in f.columns for f in self.factors.values()):
                as_numbers(frame[name])
            elif name not in self.numeric_columns:
                data[name] = data[name].astype(object)
        matrix = _code(self.spec, data)[0]
        _check_finite(self.spec, matrix, frame)
        return (matrix - self.centre) / self.scale

    def to_natural(self) -> Floats:
        """Give the matrix that turns standardized coefficients into those of the columns as written."""
        matrix = np.diag(1 / self.scale)
        if INTERCEPT in self.names:
            matrix[self.names.index(INTERCEPT)] -= self.centre / self.scale
        return matrix


@cache
def _intercept_spec() -> ModelSpec:
    return ModelSpec("1", output="numpy").get_model_matrix(pd.DataFrame(index=[0])).model_spec


def _code(spec: ModelSpec, data: pd.DataFrame) -> tuple[Floats, ModelSpec]:
    if list(map(str, spec.formula)) == ["1"]:  # Common, and formulaic is slow.
        return np.ones((len(data), 1)), _intercept_spec()
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(data, context=CONTEXT)
        return np.asarray(matrix, dtype=float).reshape(
            len(data), len(matrix.model_spec.column_names)
        ), matrix.model_spec
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(str(error).splitlines()[0]) from None


def _factors(terms: Sequence[Term], frame: pd.DataFrame) -> dict[str, Expression]:
    """Find the categorical factors, and the expression whose values are each one's levels."""
    found = {}
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP and not is_numeric(frame[factor.expr]):
            check_is_factor(frame[factor.expr])
            found[factor.expr] = Expression(factor.expr, (factor.expr,))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            check_text_operands(factor.expr, frame)
            syntax = Syntax(factor.expr)
            if isinstance(syntax.tree, ast.Call) and syntax.name(syntax.tree.func) == "C" and syntax.tree.args:
                found[factor.expr] = Expression.of(syntax, syntax.tree.args[0], frame.columns)
                for stated in (option.value for option in syntax.tree.keywords if option.arg == "levels"):
                    _check_known(found[factor.expr](frame), _literal(stated))
    return found


def _check_levels_are_few(terms: Sequence[Term], factors: dict[str, Expression], frame: pd.DataFrame) -> None:
    levels = {name: source(frame).nunique() for name, source in factors.items()}
    if single := [name for name, count in levels.items() if count < 2]:
        raise InputError(f"the factor {listing(single)} has one level in the fitted rows. Remove it.")
    for term in terms:
        width = int(np.prod([levels.get(factor.expr, 1) for factor in term.factors], dtype=float))
        check_size(str(term), width, len(frame), "Is it an identifier? Many groups belong in a Multilevel model.")


def _check_known(values: pd.Series, levels: Sequence[Any]) -> None:
    unseen = ~factor_values(values).astype(object).isin(levels).to_numpy()
    refuse(
        values,
        unseen,
        "has levels that the model does not know",
        f"The known ones are {listing(levels, 12)}.",
    )


def _literal(node: ast.expr) -> list[Any]:
    try:
        return list(ast.literal_eval(node))
    except (ValueError, TypeError):
        raise InputError("levels must be written out, as in levels=['a', 'b'].") from None


def _check_finite(spec: ModelSpec, matrix: Floats, frame: pd.DataFrame) -> None:
    if not np.isfinite(matrix).all():
        for name, values in zip(spec.column_names, matrix.T, strict=True):
            require_finite(name, values, frame)
