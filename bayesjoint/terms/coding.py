"""Turning parametric terms into columns: a factor's contrasts, and the products that interactions are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser import types

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import as_numbers, check_is_factor, is_numeric, label
from bayesjoint.errors import InputError
from bayesjoint.terms import nodes
from bayesjoint.terms.blocks import MANY_LEVELS
from bayesjoint.terms.checks import check_size
from bayesjoint.terms.expressions import Expression, require_finite
from bayesjoint.terms.factors import contrast_matrix, level_codes
from bayesjoint.terms.formula import Term
from bayesjoint.terms.hierarchy import Order
from bayesjoint.terms.nodes import Call

INTERCEPT = "Intercept"
_TOO_MANY = "Is it an identifier? Many groups belong in a Multilevel model."


def _key(level: object) -> str:
    return label(int(level) if isinstance(level, bool | np.bool_) else level)


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression as columns of numbers: its own, or for labels the rows of ``coding`` that ``levels`` name."""

    expression: Expression
    levels: tuple[str, ...] | None = None
    coding: Floats | None = None

    @property
    def reference(self) -> str | None:
        """The level with which the others are compared, if there is one."""
        if self.levels is None or self.coding is None:
            return None
        zeros = np.flatnonzero(~self.coding.any(axis=1))
        return self.levels[zeros[0]] if len(zeros) == 1 else None

    def __call__(self, frame: pd.DataFrame) -> Floats:
        values = self.expression.values(frame)
        if self.levels is not None and self.coding is not None:
            return self.coding[level_codes(values, self.levels)]
        return as_numbers(values)[:, None] if isinstance(values, pd.Series) else values


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """A constant times one column from each of some factors, given as (factor, column).

    Its ``degree`` as a polynomial in the covariates tells which other columns are of lower order.
    """

    name: str
    term: str
    parts: tuple[tuple[int, int], ...]
    constant: float
    degree: float


class WideFactor(NamedTuple):
    """A factor of many levels that is a term of its own and in no other. Its ``table`` has a row for each level."""

    factor: Factor
    columns: Integers
    table: Floats

    def codes(self, frame: pd.DataFrame) -> Integers:
        """Give each row's level."""
        return level_codes(self.factor.expression.values(frame), self.factor.levels or ())


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of some parametric terms as they are written, with the levels frozen."""

    factors: tuple[Factor, ...]
    columns: tuple[DesignColumn, ...]

    @classmethod
    def learn(cls, terms: Sequence[Term], frame: pd.DataFrame) -> Self:
        """Code terms so that none repeats what an earlier one spans."""
        distinct = {factor.text: factor for term in terms for factor in term.factors}
        variables = {text: _Variable.of(expression, frame) for text, expression in distinct.items()}
        _check_size(terms, variables, len(frame))
        shapes = tuple(tuple((f.text, variables[f.text].spans_constant) for f in term.factors) for term in terms)
        coded: dict[tuple[str, bool], tuple[Factor, list[_Field]]] = {}
        columns: list[DesignColumn] = []
        for term, blocks in zip(terms, _full_rank_blocks(shapes), strict=True):
            for block in blocks:
                coded |= {key: variables[key[0]].coded(reduced=key[1]) for key in block if key not in coded}
                columns += _products(term, [(list(coded).index(key), coded[key][1]) for key in block])
        coding = cls(tuple(factor for factor, _ in coded.values()), tuple(columns))
        stored = len(columns) - (len(coding.wide.columns) if coding.wide else 0)
        check_size("the formula", stored, len(frame), "Use fewer or smaller terms.")
        return coding

    def keeping(self, positions: Sequence[int]) -> Self:
        return replace(self, columns=tuple(self.columns[position] for position in positions))

    @cached_property
    def wide(self) -> WideFactor | None:
        """The widest such factor, if it has contrasts beside an intercept."""
        if all(column.parts for column in self.columns):
            return None
        for number, factor in sorted(enumerate(self.factors), key=lambda each: -len(each[1].levels or ())):
            if factor.coding is None or len(factor.coding) <= MANY_LEVELS:
                break
            reads = set(factor.expression.columns)
            related = {j for j, other in enumerate(self.factors) if reads & set(other.expression.columns)}
            own = {j: column for j, column in enumerate(self.columns) if related & {k for k, _ in column.parts}}
            if [column.parts for column in own.values()] == [((number, j),) for j in range(len(factor.coding) - 1)]:
                table = factor.coding[:, : len(own)] * [column.constant for column in own.values()]
                return WideFactor(factor, np.array(list(own)), table)
        return None

    def orders(self) -> list[Order]:
        """Give each column's place in the hierarchy of terms."""
        reads = [frozenset(factor.expression.columns) for factor in self.factors]
        return [Order(c.term, frozenset().union(*(reads[j] for j, _ in c.parts)), c.degree) for c in self.columns]

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Give the matrix on some rows."""
        used = sorted({factor for column in self.columns for factor, _ in column.parts})
        tables = {factor: self.factors[factor](frame) for factor in used}
        matrix = np.empty((len(self.columns), len(frame)))
        for values, column in zip(matrix, self.columns, strict=True):
            values[:] = column.constant
            with np.errstate(over="ignore", invalid="ignore"):
                for factor, field in column.parts:
                    values *= tables[factor][:, field]
            require_finite(column.name, values, frame)
        return np.ascontiguousarray(matrix.T)


#: One of a factor's columns: its position, its name and its degree.
type _Field = tuple[int, str, float]


def _products(term: Term, factors: Sequence[tuple[int, list[_Field]]]) -> Iterator[DesignColumn]:
    """Multiply the factors' columns out, the first factor's varying fastest."""
    for backwards in product(*(fields for _, fields in reversed(factors))):
        fields = backwards[::-1]
        parts = tuple((factor, field[0]) for (factor, _), field in zip(factors, fields, strict=True))
        name = ":".join(name for _, name, _ in fields) or INTERCEPT
        yield DesignColumn(name, term.label, parts, term.constant, sum(degree for _, _, degree in fields))


@dataclass(frozen=True, eq=False)
class _Variable:
    """What the fitted rows show of an expression: its levels if it holds labels, and how many columns it has."""

    expression: Expression
    levels: list[object] | None
    width: int
    is_matrix: bool = False

    @classmethod
    def of(cls, expression: Expression, frame: pd.DataFrame) -> Self:
        values = expression.values(frame)
        if not isinstance(values, pd.Series):
            return cls(expression, None, values.shape[1], is_matrix=True)
        if not expression.is_marked_factor:
            if is_numeric(values):
                return cls(expression, None, 1)
            check_is_factor(values)
        levels = _levels(values)
        if len(levels) < 2:
            raise InputError(f"the factor {expression.text!r} has one level in the fitted rows. Remove it.")
        stated = expression.node.options.get("levels") if isinstance(expression.node, Call) else None
        if stated is None:
            return cls(expression, levels, len(levels))
        if not isinstance(stated, tuple) or len(set(map(_key, stated))) < len(stated):
            raise InputError("levels must be written out, each once, as in levels=['a', 'b'].")
        level_codes(values, [_key(level) for level in stated])
        return cls(expression, list(stated), len(stated))

    @property
    def _call(self) -> Call:
        node = self.expression.node
        return node if isinstance(node, Call) else Call("C", (node,))

    @property
    def spans_constant(self) -> bool:
        """Whether its columns add up to one."""
        options = self._call.options
        if self.levels is not None:
            return bool(options.get("spans_intercept", True))
        if self._call.function in ("cr", "cc"):
            return options["constraints"] is None and options["extrapolation"] != "zero"
        return bool(options.get("include_intercept"))

    def coded(self, *, reduced: bool) -> tuple[Factor, list[_Field]]:
        """Give its columns, which if ``reduced`` leave out the constant."""
        text = self.expression.text
        call = self._call
        if self.levels is not None:
            with self.expression.explaining():
                coding, names = contrast_matrix(call.options.get("contrasts"), text, self.levels, reduced=reduced)
            factor = Factor(self.expression, tuple(map(_key, self.levels)), coding)
            return factor, [(position, name, 1.0) for position, name in enumerate(names)]
        degree = nodes.degree(self.expression.node)
        if not self.is_matrix:
            return Factor(self.expression), [(0, text, degree)]
        first = _first_number(call)
        inner = nodes.degree(call.arguments[0])
        degrees = [inner * (j + 1) if call.function == "poly" else degree for j in range(self.width)]
        return Factor(self.expression), [(j, f"{text}[{first + j}]", degrees[j]) for j in range(reduced, self.width)]


def _first_number(call: Call) -> int:
    """Give the number in the name of a matrix's first column, as formulaic does."""
    inner = call.arguments[0]
    if call.function in ("scale", "center", "standardize") and isinstance(inner, Call) and inner.function != "poly":
        return _first_number(inner)
    if call.function == "bs":
        return int(not call.options["include_intercept"])
    return int(call.function in ("ns", "cr", "cc") or (call.function == "poly" and not call.options["raw"]))


def _levels(values: pd.Series) -> list[object]:
    """List the values that occur, in a categorical's order or else sorted, and whole numbers as 2, not 2.0."""
    if pd.api.types.is_float_dtype(values) and (values == values.round()).all() and values.abs().max() < 2**62:
        values = values.astype(np.int64)
    return list(pd.factorize(values, sort=True)[1])


def _check_size(terms: Sequence[Term], variables: dict[str, _Variable], rows: int) -> None:
    """Count columns before any is made: each term's in full, and the fewest that all together can have."""
    fewest = 0
    for term in terms:
        parts = [variables[factor.text] for factor in term.factors]
        check_size(term.label, math.prod(part.width for part in parts), rows * (len(parts) > 1), _TOO_MANY)
        fewest += math.prod(part.width - part.spans_constant for part in parts)
    check_size("the formula", fewest, 0, "Use fewer or smaller terms.")
    if fewest > rows:
        raise InputError(f"{fewest:,} coefficients cannot be told apart in {rows:,} rows. Use fewer terms.")


#: A term's factors, each with whether it spans the constant; or a block of columns, each with whether it is reduced.
type _Flagged = tuple[tuple[str, bool], ...]


@lru_cache(maxsize=64)
def _full_rank_blocks(terms: tuple[_Flagged, ...]) -> list[list[_Flagged]]:
    """Ask formulaic which factors of each term must leave out the constant, on a table of stand-ins."""
    kinds = dict(factor for term in terms for factor in term)
    if not any(kinds.values()):
        return [[term] for term in terms]
    aliases = {name: f"x{number}" for number, name in enumerate(kinds)}
    names = {alias: name for name, alias in aliases.items()}
    stand_ins = {aliases[name]: pd.Categorical([0, 1]) if spans else [0.0, 1.0] for name, spans in kinds.items()}
    one = types.Factor("1", eval_method="literal")
    formula = [types.Term([types.Factor(aliases[name], eval_method="lookup") for name, _ in t] or [one]) for t in terms]
    spec = ModelSpec(SimpleFormula(formula), output="numpy").get_model_matrix(pd.DataFrame(stand_ins)).model_spec
    return [
        [tuple((names[part.factor.expr], part.reduced) for part in block.factors) for block in term.scoped_terms]
        for term in spec.structure
    ]
