"""A column or a computed term of a formula, with its name in tables."""

import ast
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_numbers, name_rows
from bayesjoint.errors import InputError, located
from bayesjoint.terms import nodes
from bayesjoint.terms.nodes import Call, Column, Node
from bayesjoint.terms.resolving import resolve
from bayesjoint.terms.syntax import Syntax


@dataclass(frozen=True)
class Expression:
    """A function of each row's values."""

    text: str
    node: Node

    @classmethod
    def of(cls, syntax: Syntax, tree: ast.AST, known: Collection[str]) -> Self:
        """Check a part of a syntax tree and keep its meaning."""
        node = resolve(syntax, tree, known)
        if not (columns := nodes.columns_of(node)):
            raise InputError(f"{syntax.text(tree)} must use a column. Write column names without quotes.")
        return cls(syntax.name(tree) or syntax.label(tree, columns), node)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return nodes.columns_of(self.node)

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
            return replace(self, node=nodes.learned(self.node, frame, weights))

    def values(self, frame: pd.DataFrame) -> pd.Series | Floats:
        """Evaluate on each row. A function such as ``poly()`` gives a matrix."""
        if isinstance(self.node, Column):
            return frame[self.node.name]
        with self.explaining():
            found = nodes.evaluate(self.node, frame)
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
