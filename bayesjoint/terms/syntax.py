"""Reading the text of a computed term, in Python's spelling or in R's."""

import ast
import re
from collections.abc import Collection
from functools import reduce

from bayesjoint.errors import InputError

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")
#: As words, the logical operators bind less tightly than comparisons, as they do in R.
_R_SPELLINGS = {
    r"\^": "**",
    r"&+": " and ",
    r"\|+": " or ",
    r"!(?!=)": " not ",
    r"%in%": " in ",
    r"%/%": "//",
    r"%%": "%",
    r"\bas\.(?=\w)": "_as_.",
    r"\bBoundary\.knots\b": "boundary_knots",
}


def _is_truth_valued(node: ast.AST) -> bool:
    """Tell a comparison, or a logical combination, from arithmetic."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    return isinstance(node, ast.Compare)


class _LogicalOperators(ast.NodeTransformer):
    """Spell the logical operators as & | ~ and ^, however they were written."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)

    def visit_Not(self, node: ast.Not) -> ast.Invert:
        return ast.Invert()

    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow) and _is_truth_valued(node.left) and _is_truth_valued(node.right):
            node.op = ast.BitXor()  # Nobody raises one comparison to the power of another.
        return node


class Syntax:
    """An expression's syntax tree, in which a name in backticks is an ordinary name."""

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        python = "".join(map(self._respelled, _QUOTED.split(text))).strip()
        try:
            self.tree: ast.expr = _LogicalOperators().visit(ast.parse(python, mode="eval").body)
        except (SyntaxError, ValueError) as error:
            raise InputError(f"cannot read {text!r}: {error.args[0]}. Put odd column names in backticks.") from None

    def _respelled(self, part: str) -> str:
        if not _QUOTED.fullmatch(part):
            return reduce(lambda text, rule: re.sub(rule[0], rule[1], text), _R_SPELLINGS.items(), part)
        if not part.startswith("`"):
            return part
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = part[1:-1]
        return alias

    def text(self, node: ast.AST) -> str:
        """Spell a node as it would be written in a formula."""
        text = ast.unparse(node).replace("_as_.", "as.")
        return re.sub(r"_quoted_\d+_", lambda match: f"`{self._quoted.get(match[0], match[0])}`", text)

    def name(self, node: ast.AST) -> str | None:
        """Give the possibly dotted name that a node spells, if it is one."""
        if isinstance(node, ast.Name):
            return "as" if node.id == "_as_" else self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (owner := self.name(node.value)):
            return f"{owner}.{node.attr}"
        return None

    def label(self, node: ast.AST, columns: Collection[str]) -> str:
        """Spell a node for tables, with the dotted names among its ``columns`` in backticks."""
        text = self.text(node)
        for name in (name for name in columns if "." in name):
            outside_quotes = rf"{_QUOTED.pattern}|(?<![\w.]){re.escape(name)}(?![\w.])"
            text = re.sub(outside_quotes, lambda match: match[1] or f"`{match[0]}`", text)
        return text
