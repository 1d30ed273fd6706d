"""Reading the text of a computed term, in Python's spelling or in R's."""

import ast
import re
from collections.abc import Callable, Collection
from functools import reduce

from bayesjoint.errors import InputError

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")
#: As words, the logical operators bind less tightly than comparisons, as they do in R.
_R_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\^": "**",
    r"&+": " and ",
    r"\|+": " or ",
    r"!(?!=)": " not ",
    r"%in%": " @ _in_ @ ",
    r"%/%": " @ _floordiv_ @ ",
    r"%%": " @ _mod_ @ ",
    r"\b(as|is)\.(?=\w)": r"_\1_.",
    r"\b(\w+)\.(\w+)(?=\s*=[^=])": lambda option: f"{option[1].lower()}_{option[2]}",
    r"\b(\d+)L\b": r"\1",
    r"(?<![\w.-])(\d{1,4}):(\d{1,4})\b(?!\.)": lambda ends: str(list(range(int(ends[1]), int(ends[2]) + 1))),
}
_R_OPERATORS: dict[str, Callable[[ast.expr, ast.expr], ast.expr]] = {
    "_in_": lambda left, right: ast.Compare(left, [ast.In()], [right]),
    "_floordiv_": lambda left, right: ast.BinOp(left, ast.FloorDiv(), right),
    "_mod_": lambda left, right: ast.BinOp(left, ast.Mod(), right),
}


def _is_truth_valued(node: ast.AST) -> bool:
    """Tell a comparison, or a logical combination, from arithmetic."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    return isinstance(node, ast.Compare)


class _Operators(ast.NodeTransformer):
    """Spell the logical operators as & | ~ and ^, however they were written, and give R's %...% their precedence."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)

    def visit_Not(self, node: ast.Not) -> ast.Invert:
        return ast.Invert()

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.BinOp(ast.BinOp(left, ast.MatMult(), ast.Name(name)), ast.MatMult(), right) if (
                name in _R_OPERATORS
            ):
                bracketed = getattr(left, "col_offset", None) != node.col_offset
                if bracketed or not (isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)):
                    return ast.copy_location(_R_OPERATORS[name](left, right), node)
                left.right = _R_OPERATORS[name](left.right, right)  # It binds more tightly than the product.
                return left
        if isinstance(node.op, ast.Pow) and _is_truth_valued(node.left) and _is_truth_valued(node.right):
            node.op = ast.BitXor()  # Nobody raises one comparison to the power of another.
        return node


class Syntax:
    """An expression's syntax tree, in which a name in backticks is an ordinary name."""

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        python = "".join(map(self._respelled, _QUOTED.split(text))).strip()
        try:
            self.tree: ast.expr = _Operators().visit(ast.parse(python, mode="eval").body)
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

    def text(self, node: ast.AST | None = None) -> str:
        """Spell a node, by default the whole tree, as it would be written in a formula."""
        text = re.sub(r"\b_(as|is)_\.", r"\1.", ast.unparse(node or self.tree))
        return re.sub(r"_quoted_\d+_", lambda match: f"`{self._quoted.get(match[0], match[0])}`", text)

    def name(self, node: ast.AST) -> str | None:
        """Give the possibly dotted name that a node spells, if it is one."""
        if isinstance(node, ast.Name):
            return node.id.strip("_") if node.id in ("_as_", "_is_") else self._quoted.get(node.id, node.id)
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
