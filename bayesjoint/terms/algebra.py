"""Expanding a formula's operators into its terms (Wilkinson and Rogers 1973).

formulaic finds the tokens and their precedence. The expansion is done here, so that it counts the terms as it goes
and notices what an operator would lose in silence.
"""

import re
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Literal, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from bayesjoint.errors import DataWarning, InputError, collected, listing, warn
from bayesjoint.numerics.sparse.bordered import MOST_DENSE
from bayesjoint.terms.syntax import Syntax

PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


class Atom(NamedTuple):
    """A column's name, the code of a call, or a number."""

    text: str
    kind: Literal["name", "code", "number"]

    @property
    def code(self) -> str:
        """The atom as it is written inside a call."""
        return f"`{self.text}`" if self.kind == "name" and not self.text.isidentifier() else self.text

    @property
    def is_offset(self) -> bool:
        """Whether it is an offset, added or subtracted."""
        return self.kind == "code" and self.text.startswith(("offset(", "-offset("))


#: A term is a product of atoms, in which their order matters only to its name.
type Product = tuple[Atom, ...]
type Products = dict[frozenset[Atom], Product]

ONE = Atom("1", "number")


def expand(text: str, is_number: Callable[[Atom], bool]) -> list[Product]:
    """Give the terms of a right-hand side. ``is_number`` tells the atoms that can be raised to a power."""
    atoms: list[Atom] = []
    try:
        tree = PARSER.get_ast(" ".join(_stand_in(token, atoms) for token in tokenize(text)))
    except FormulaicError as error:
        message = re.sub(r"_(\d+)_", lambda match: atoms[int(match[1])].text, str(error).splitlines()[0])
        raise SyntaxError(message) from None
    products = _Expansion(atoms, is_number).terms(tree)
    if "%in%" in text:
        with collected():
            in_r = _Expansion(atoms, is_number, as_r=True).terms(tree)
        if added := [":".join(atom.code for atom in products[key]) for key in products if key not in in_r]:
            warn(f"%in% also adds the term {listing(added)}, as R's does not. Write x:g for R's meaning.", DataWarning)
    return list(products.values())


def _stand_in(token: Token, atoms: list[Atom]) -> str:
    """Hide a name or a call from formulaic, which would read it as Python."""
    if token.kind is Token.Kind.PYTHON:
        atoms.append(Atom(Syntax(token.token).text(), "code"))
    elif token.token == ".":
        raise InputError("'.' would make every other column a covariate. List the ones that you mean.")
    elif token.kind is Token.Kind.NAME:
        atoms.append(Atom(token.token, "name"))
    else:
        return "%in%" if token.token == "in" else str(token.token)
    return f"_{len(atoms) - 1}_"


def _distinct(products: Iterable[Iterable[Atom]]) -> Products:
    found: Products = {}
    for product in products:
        atoms = tuple(dict.fromkeys(product))
        found.setdefault(frozenset(atoms), atoms)
        if len(found) > MOST_DENSE:
            raise InputError(
                f"the formula expands to over {MOST_DENSE:,} terms, which is the limit of coefficients. Keep"
                " the lower orders of interaction, as (a + b + c)**2 does."
            )
    return found


def _joined(*parts: Products) -> Products:
    return _distinct(product for part in parts for product in part.values())


def _crossed(left: Products, right: Products) -> Products:
    return _distinct(first + second for first in left.values() for second in right.values())


def _within(outer: Products, inner: Products) -> Products:
    """Multiply each inner term by all the outer atoms."""
    return _distinct((*chain(*outer.values()), *product) for product in inner.values())


def _lone(products: Products) -> Atom | None:
    atoms = [atom for product in products.values() for atom in product]
    return atoms[0] if len(atoms) == 1 else None


def _subtracted(left: Products, right: Products) -> Products:
    """Remove terms. An offset that is not there to remove enters with the other sign."""
    found = {key: product for key, product in left.items() if key not in right}
    for first, *others in (product for key, product in right.items() if key not in left):
        if first.is_offset and not others:
            found |= _distinct([[Atom(f"-{first.text}".removeprefix("--"), "code")]])
        elif first != ONE and len(right) == 1:
            name = ":".join(atom.code for atom in (first, *others))
            warn(
                f"'- {name}' removes a term that the formula does not have, so it changes nothing. For a difference,"
                f" write I(... - {name}).",
                DataWarning,
            )
    return found


class _Expansion(NamedTuple):
    atoms: list[Atom]
    is_number: Callable[[Atom], bool]
    as_r: bool = False

    def terms(self, tree: ASTNode | Token) -> Products:
        # A long sum leans to the left, too far to follow by recursion.
        pending = []
        while isinstance(tree, ASTNode) and len(tree.args) == 2:
            pending.append((tree.operator.symbol, tree.args[1]))
            tree = tree.args[0]
        found = self._operand(tree)
        for symbol, right in reversed(pending):
            found = self._apply(symbol, found, self.terms(right))
        return found

    def _operand(self, tree: ASTNode | Token) -> Products:
        if isinstance(tree, ASTNode):
            operand = self.terms(tree.args[0])
            return _subtracted({}, operand) if tree.operator.symbol == "-" else operand
        if tree.kind is Token.Kind.NAME:
            return _distinct([[self.atoms[int(tree.token.strip("_"))]]])
        if not tree.token.replace(".", "", 1).isdecimal():
            raise SyntaxError(f"{tree.token} is no term. Write column names without quotes, or in backticks")
        return _distinct([[Atom(tree.token, "number")]])

    def _apply(self, symbol: str, left: Products, right: Products) -> Products:
        match symbol:
            case "+":
                return _joined(left, right)
            case "-":
                return _subtracted(left, right)
            case "/":
                return _joined(left, _within(left, right))
            case "in":
                return _within(right, left) if self.as_r else _joined(right, _within(right, left))
            case "**" | "^":
                return self._power(left, _lone(right))
        product = self._power(left, Atom("2", "number")) if _lone(left) and left == right else _crossed(left, right)
        return product if symbol == ":" else _joined(left, right, product)

    def _power(self, base: Products, exponent: Atom | None) -> Products:
        """Give a sum's interactions up to an order. One number has none with itself, so there a power is meant."""
        if exponent is None or exponent.kind != "number":
            raise SyntaxError("an exponent must be a number. For a computed term, write I(...)")
        if (atom := _lone(base)) and float(exponent.text) != 1 and self.is_number(atom):
            power = Syntax(f"I(({atom.code}) ** {exponent.text})").text()
            warn(
                f"{atom.code} is multiplied by itself outside I(). It is fitted as {power}, where R would drop the"
                f" power. Write {power}.",
                DataWarning,
            )
            return _distinct([[Atom(power, "code")]])
        if not exponent.text.isdecimal() or int(exponent.text) < 1:
            raise SyntaxError("the order of interactions after ** must be a whole number. For a power, write I(...)")
        found = base
        for _ in range(min(int(exponent.text), len(base)) - 1):
            found = _crossed(found, base)
        return found
