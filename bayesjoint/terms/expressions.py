"""The expressions that a formula may hold: columns, arithmetic and a fixed list of functions.

Nothing else is evaluated, so a formula from someone else's file cannot run code. Nor can it make a row's
value depend on the other rows, except through transforms whose state is frozen at fit time.
"""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, check_is_factor, is_numeric, name_rows, unknown_column
from bayesjoint.errors import InputError

_ELEMENTWISE = (
    *("abs", "sqrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos", "tan", "tanh"),
    *("arctan", "arcsinh", "floor", "ceil", "round", "sign", "square", "minimum", "maximum", "clip", "where"),
)
_CODINGS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
FUNCTIONS = (
    *_ELEMENTWISE,
    *("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "Treatment", "Sum", "Helmert"),
    *(f"contr.{name}" for name in _CODINGS),
)
_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in _ELEMENTWISE)}
_CONSTANTS = {"np.pi", "Treatment", "Sum", "Helmert", *(f"contr.{name}" for name in _CODINGS)}
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_LEAVES = (ast.Constant, ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_MOST_COLUMNS = 1000


def factor_values(values: Any) -> pd.Series:
    """Give the values that name a factor's levels: 2, not 2.0, whatever the column's type."""
    values = pd.Series(getattr(values, "__wrapped__", values))
    if pd.api.types.is_float_dtype(values) and (values == values.round()).all() and values.abs().max() < 2**62:
        return values.astype(np.int64)
    return values


CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in _ELEMENTWISE} | {
    "C": lambda values, *options, **named: C(factor_values(values), *options, **named)
}


class Syntax:
    """An expression's syntax tree, in which a name in backticks is an ordinary name."""

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        try:
            self.tree = ast.parse(_QUOTED.sub(self._stand_in, text).strip(), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise InputError(f"cannot read {text!r}: {error.args[0]}. Put odd column names in backticks.") from None

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[1] is not None:
            return match[1]
        self._quoted[alias := f"_quoted_{len(self._quoted)}_"] = match[2]
        return alias

    def text(self, node: ast.AST) -> str:
        """Spell a node as it would be written in a formula."""
        return re.sub(r"_quoted_\d+_", lambda match: f"`{self._quoted.get(match[0], match[0])}`", ast.unparse(node))

    def name(self, node: ast.AST) -> str | None:
        """Give the possibly dotted name that a node spells, if it is one."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (owner := self.name(node.value)):
            return f"{owner}.{node.attr}"
        return None

    def check(self, node: ast.AST, known: Collection[str]) -> list[str]:
        """Refuse anything but the allowed forms, and list the columns that the node reads."""
        if (name := self.name(node)) is not None:
            if name in known:
                return [name]
            if name in _CONSTANTS:
                return []
            raise unknown_column(name, known)
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            self._check_call(node)
            children.remove(node.func)
        elif not isinstance(node, _ARITHMETIC + _LEAVES):
            raise InputError(f"{self.text(node)!r} is not allowed in a formula. Compute it as a column first.")
        read = [name for child in children for name in self.check(child, known)]
        if isinstance(node, ast.BinOp):
            self._check_operands(node, read)
        return read

    def _check_call(self, node: ast.Call) -> None:
        function = self.name(node.func)
        if function in ("s", "te", "offset"):
            raise InputError(f"{self.text(node)} must be a term of its own, outside any other function.")
        if function not in _CALLABLE:
            raise InputError(
                f"{self.text(node.func)!r} is not a function that formulas may use. Compute the term as a"
                f" column first, or use one of {', '.join(FUNCTIONS)}."
            )
        if any(option.arg is None or option.arg.startswith("_") or option.arg == "out" for option in node.keywords):
            raise InputError(f"{self.text(node)} has an option that formulas may not use.")
        if function in ("poly", "bs", "cr", "cc"):
            sizes = node.args[1:2] + [option.value for option in node.keywords if option.arg in ("df", "degree")]
            if not all(isinstance(size, ast.Constant) and size.value in range(_MOST_COLUMNS) for size in sizes):
                raise InputError(f"the size in {self.text(node)} must be a whole number below {_MOST_COLUMNS:,}.")

    def _check_operands(self, node: ast.BinOp, read: list[str]) -> None:
        """Refuse arithmetic whose cost has no bound, such as 9**9**9 or "a" * 10**10."""
        for side in (node.left, node.right):
            if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes):
                raise InputError(f"{self.text(node)!r} does arithmetic on something that is not a number.")
        if isinstance(node.op, ast.Pow | ast.LShift) and not read:
            exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
            if not (isinstance(node.left, ast.Constant) and getattr(exponent, "value", None) in range(300)):
                raise InputError(f"write {self.text(node)!r} as a plain number.")

    def runnable(self, node: ast.AST, known: Collection[str]) -> str:
        """Spell a checked node for evaluation, with dotted column names in backticks."""
        text = self.text(node)
        for name in {name for name in self.check(node, known) if "." in name}:
            outside_quotes = rf"""("[^"]*"|'[^']*'|`[^`]*`)|(?<![\w.]){re.escape(name)}(?![\w.])"""
            text = re.sub(outside_quotes, lambda match: match[1] or f"`{match[0]}`", text)
        return text


def check_text_operands(text: str, frame: pd.DataFrame) -> None:
    """Refuse to compute with numbers that a stray word has made text, which Python would repeat or join."""
    syntax = Syntax(text)
    for node in ast.walk(syntax.tree):
        if isinstance(node, ast.Call) and syntax.name(node.func) == "C":
            continue
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            continue
        for name in map(syntax.name, ast.iter_child_nodes(node)):
            if name in frame.columns and not is_numeric(frame[name]):
                check_is_factor(frame[name])
                if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Add):
                    raise InputError(f"{text} does arithmetic on {name!r}, which is text. Convert it to numbers.")


def operands(frame: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """Prepare columns for arithmetic: as floats, which cannot overflow in silence as integers do."""
    values = {name: as_numbers(frame[name]) if is_numeric(frame[name]) else frame[name].array for name in columns}
    return pd.DataFrame(values, index=range(len(frame)))


@dataclass(frozen=True, eq=False)
class Expression:
    """A column, or a checked formula of columns, that gives one value a row."""

    text: str
    columns: tuple[str, ...]
    #: What transforms such as ``scale`` learned from the first data that they saw.
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, syntax: Syntax, node: ast.AST, known: Collection[str]) -> "Expression":
        """Check a node and keep it."""
        columns = tuple(dict.fromkeys(syntax.check(node, known)))
        if not columns:
            raise InputError(f"{syntax.text(node)} must use a column. Write column names without quotes.")
        return cls(syntax.name(node) or syntax.runnable(node, known), columns)

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate on each row."""
        if (self.text,) == self.columns:
            return frame[self.text]
        check_text_operands(self.text, frame[list(self.columns)])
        environment = TRANSFORMS | CONTEXT | dict(operands(frame, self.columns).items())
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(self.text, environment, None, self.state, None)
            values = pd.Series(np.asarray(getattr(values, "__wrapped__", values)), frame.index, name=self.text)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"cannot compute {self.text} as one value a row: {error}.") from None
        if pd.api.types.is_float_dtype(values):
            require_finite(self.text, values.to_numpy(), frame)
        return values

    def numbers(self, frame: pd.DataFrame) -> Floats:
        """Evaluate on each row, as numbers."""
        return as_numbers(self(frame))


def require_finite(term: str, values: Floats, frame: pd.DataFrame) -> None:
    """Raise if a computed term is infinite or undefined in any row."""
    faulty = ~np.isfinite(values)
    if faulty.any():
        raise InputError(
            f"{term} is infinite or undefined in {name_rows(frame, faulty)}. Change the term or drop those rows."
        )
