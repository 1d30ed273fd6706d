"""A column or a computed term of a formula, resolved from its syntax tree into `nodes`.

Only columns, constants and a fixed list of functions get through, so a formula from someone else's file cannot
run code.
"""

import ast
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, name_rows, unknown_column
from bayesjoint.errors import InputError, check_choice, located
from bayesjoint.terms.factors import CONTRASTS
from bayesjoint.terms.nodes import Call, Column, Node, columns_of, evaluate, learned
from bayesjoint.terms.operations import NUMPY_FUNCTIONS
from bayesjoint.terms.syntax import Syntax
from bayesjoint.terms.transforms import TRANSFORMS, Options

_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_WHOLE_DIVISION = {ast.FloorDiv: "floordiv", ast.Mod: "mod"}
_SIGNS = {ast.USub: "negative", ast.UAdd: "as.numeric"}
_LOGIC = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.Invert: "not"}
_MEMBERSHIP = {ast.In: "in", ast.NotIn: "in"}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_OPERATORS = _ARITHMETIC | _WHOLE_DIVISION | _SIGNS | _LOGIC | _MEMBERSHIP | _COMPARISONS
_R_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "TRUE": True, "FALSE": False, "T": True, "F": False}
CONSTANTS: dict[str, Node] = {"np.pi": math.pi, "np.inf": math.inf, "NA": None, "NULL": None, **_R_CONSTANTS}
_R_FUNCTIONS = {"ifelse": "where", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}
_ELEMENTWISE = {name: name for name in (*NUMPY_FUNCTIONS, "cut", "as.numeric")} | _R_FUNCTIONS
_FACTORS = ("C", "factor", "as.factor", "relevel")
#: Each function's options, in order.
_OPTIONS: dict[str, Collection[str]] = {
    "log": ("base",),
    "round": ("decimals",),
    "clip": ("a_min", "a_max", "min", "max"),
    "cut": ("breaks", "labels", "include_lowest", "right"),
    "C": ("contrasts", "levels", "spans_intercept"),
    "factor": ("levels",),
    "relevel": ("ref",),
    **{name: transform.defaults for name, transform in TRANSFORMS.items()},
}
_OPTION_SPELLINGS = {"rescale": "scale", "intercept": "include_intercept", "digits": "decimals"}
FUNCTIONS = (*_ELEMENTWISE, "I", "c", *_FACTORS, *TRANSFORMS, *CONTRASTS)
_OWN_TERMS = ("s", "te", "ti", "offset")
_MOST_COLUMNS = 1000


@dataclass(frozen=True)
class Expression:
    """A function of each row's values, with its name in tables."""

    text: str
    node: Node

    @classmethod
    def of(cls, syntax: Syntax, tree: ast.AST, known: Collection[str]) -> Self:
        """Check a part of a syntax tree and keep its meaning."""
        node = _resolve(syntax, tree, known)
        if not (columns := columns_of(node)):
            raise InputError(f"{syntax.text(tree)} must use a column. Write column names without quotes.")
        return cls(syntax.name(tree) or syntax.label(tree, columns), node)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return columns_of(self.node)

    @property
    def is_marked_factor(self) -> bool:
        """Whether ``C()`` or its like says that the values are labels."""
        return isinstance(self.node, Call) and self.node.function == "C"

    @property
    def is_column(self) -> bool:
        """Whether the values are a column's own, marked as a factor or not."""
        node = self.node.arguments[0] if isinstance(self.node, Call) and self.is_marked_factor else self.node
        return isinstance(node, Column)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Say which term could not be computed."""
        try:
            with located(self.text), np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise InputError(f"cannot compute {self.text}: {str(error).rstrip('.')}.") from None

    def learned(self, frame: pd.DataFrame, weights: Floats) -> Self:
        """Freeze what it takes from the fitted rows, so that a row has the same value in any table."""
        with self.explaining():
            return replace(self, node=learned(self.node, frame, weights))

    def values(self, frame: pd.DataFrame) -> pd.Series | Floats:
        """Evaluate on each row. A function such as ``poly()`` gives a matrix."""
        if isinstance(self.node, Column):
            return frame[self.node.name]
        with self.explaining():
            found = evaluate(self.node, frame)
            if isinstance(found, np.ndarray) and found.ndim == 2:
                values = found.astype(float)
            else:
                values = pd.Series(found.array if isinstance(found, pd.Series) else found, frame.index, name=self.text)
        if pd.api.types.is_float_dtype(values):
            require_finite(self.text, np.asarray(values), frame)
        return values

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate as one value a row."""
        values = self.values(frame)
        if not isinstance(values, pd.Series):
            raise InputError(f"{self.text} has several columns, and one value a row is needed here.")
        if self.is_marked_factor:
            return pd.Series(pd.Categorical(np.asarray(values)), frame.index, name=self.text)
        return values

    def numbers(self, frame: pd.DataFrame) -> Floats:
        return as_numbers(self(frame))


def require_finite(term: str, values: Floats, frame: pd.DataFrame) -> None:
    """Raise if a computed term is infinite or undefined in any row."""
    faulty = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if faulty.any():
        raise InputError(
            f"{term} is infinite or undefined in {name_rows(frame, faulty)}. Change the term or drop those rows."
        )


def _resolve(syntax: Syntax, tree: ast.AST, known: Collection[str]) -> Node:
    """Check a part of a syntax tree, and give its meaning."""

    def part(child: ast.AST) -> Node:
        return _resolve(syntax, child, known)

    if (name := syntax.name(tree)) is not None:
        if name in known:
            return Column(name)
        if name in CONTRASTS:
            return Call(name, ())
        if name not in CONSTANTS:
            raise unknown_column(name, known)
        return CONSTANTS[name]
    match tree:
        case ast.Constant(bool() | int() | float() | str() | None as value):
            return value
        case ast.List(entries) | ast.Tuple(entries):
            return tuple(_constant(part(entry), syntax.text(tree)) for entry in entries)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.UnaryOp(operator, operand):
            return Call(_OPERATORS[type(operator)], (part(operand),))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return Call(_OPERATORS[type(operator)], (part(left), part(right)))
        case ast.Compare(first, operators, others) if all(type(each) in _OPERATORS for each in operators):
            links = map(_comparison, operators, pairwise(map(part, [first, *others])))
            return reduce(lambda left, right: Call("and", (left, right)), links)
        case ast.Call():
            function = _function(syntax, tree)
            options = {str(option.arg): part(option.value) for option in tree.keywords}
            return _call(function, [part(argument) for argument in tree.args], options, syntax.text(tree))
    raise InputError(f"{syntax.text(tree)!r} is not allowed in a formula. Compute it as a column first.")


def _comparison(operator: ast.cmpop, sides: tuple[Node, Node]) -> Call:
    call = Call(_OPERATORS[type(operator)], sides)
    return Call("not", (call,)) if isinstance(operator, ast.NotIn) else call


def _constant(node: Node, text: str) -> Node:
    """Compute an option, which may not vary by row."""
    if columns_of(node):
        raise InputError(f"{text} needs a constant where it has the column {columns_of(node)[0]!r}. Write it out.")
    if not isinstance(node, Call) or node.function in CONTRASTS:
        return node
    with np.errstate(all="ignore"):
        value: Node = np.asarray(evaluate(node, pd.DataFrame())).tolist()
    return value


def _function(syntax: Syntax, call: ast.Call) -> str:
    name = syntax.name(call.func) or ""
    if name in _OWN_TERMS:
        raise InputError(f"{syntax.text(call)} must be a term of its own, outside any other function.")
    if name not in FUNCTIONS and name not in (f"np.{function}" for function in NUMPY_FUNCTIONS):
        raise InputError(
            f"{syntax.text(call.func)!r} is not a function that formulas may use. Compute the term as a"
            f" column first, or use one of {', '.join(FUNCTIONS)}."
        )
    if any(option.arg is None or option.arg.startswith("_") or option.arg == "out" for option in call.keywords):
        raise InputError(f"{syntax.text(call)} has an option that formulas may not use.")
    return name.removeprefix("np.")


def _call(function: str, arguments: list[Node], named: dict[str, Node], text: str) -> Node:
    options = {_OPTION_SPELLINGS.get(name, name): _constant(value, text) for name, value in named.items()}
    if function == "as.numeric" and any(isinstance(part, Call) and part.function == "C" for part in arguments):
        raise InputError(f"{text} could mean the values or the levels' numbers. Compute it as a column first.")
    if function in CONTRASTS:
        return Call(function, tuple(_constant(argument, text) for argument in arguments), options)
    if function == "c":
        parts = (_constant(argument, text) for argument in arguments)
        return tuple(entry for part in parts for entry in (part if isinstance(part, tuple) else (part,)))
    names = _OPTIONS.get(function, ())
    if function not in _ELEMENTWISE:
        if not arguments:
            raise InputError(f"{text} needs a column as its first argument.")
        if isinstance(ends := options.pop("boundary_knots", None), tuple):
            options |= dict(zip(("lower_bound", "upper_bound"), ends, strict=False))
        if len(arguments) > 1 + len(names):
            raise InputError(f"{text} has too many arguments.")
        options = {name: _constant(value, text) for name, value in zip(names, arguments[1:], strict=False)} | options
    with located(text):
        for name in options:
            check_choice("option", name, names)
    if function in _ELEMENTWISE:
        return Call(_ELEMENTWISE[function], tuple(arguments), options)
    if function in TRANSFORMS:
        return _transform(function, arguments[0], options, text)
    return arguments[0] if function == "I" else _factor(arguments[0], options)


def _transform(function: str, argument: Node, options: Options, text: str) -> Call:
    sizes = {name: options[name] for name in ("df", "degree") if options.get(name) is not None}
    if any(size not in range(_MOST_COLUMNS) for size in sizes.values()):
        raise InputError(f"the size in {text} must be a whole number below {_MOST_COLUMNS:,}.")
    whole = {name: int(size) for name, size in sizes.items()}
    return Call(function, (argument,), TRANSFORMS[function].defaults | options | whole)


def _factor(argument: Node, options: Options) -> Call:
    if "ref" in options:
        options = {"contrasts": Call("relevel", (options["ref"],))}
    if isinstance(argument, Call) and argument.function == "C":
        return Call("C", argument.arguments, argument.options | options)
    return Call("C", (argument,), options)
