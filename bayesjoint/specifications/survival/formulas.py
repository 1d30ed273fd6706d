"""Reading a survival model's formulas and its shared terms."""

from collections.abc import Collection, Iterable, Mapping

from bayesjoint.errors import InputError, listing, located
from bayesjoint.terms.formula import RightSide, Scope, parse_right_side, split_formula
from bayesjoint.terms.layout import Layout


def read_formulas(formula: str, censoring: str | None, event: str, known: Scope) -> tuple[str, dict[str, RightSide]]:
    """Give the time column, and each equation's right-hand side."""
    time, right_side = split_formula(formula, known)
    formulas = {}
    for name, text in {"event": right_side, "censoring": censoring}.items():
        if text is None:
            continue
        with located(f"Equation {name!r}"):
            formulas[name] = parsed = parse_right_side(text, known)
            if "1" not in parsed.labels:
                raise InputError("the intercept is the baseline's level, and cannot be removed.")
            if outcomes := [column for column in parsed.columns if column in (time, str(event))]:
                raise InputError(f"{listing(outcomes)} is the outcome, and cannot be a covariate too. Remove it.")
    return time, formulas


def read_shared(shared: Iterable[str] | None, formulas: Mapping[str, RightSide], known: Scope) -> list[str]:
    """Give the labels of the shared terms, each of which must be in both equations."""
    labels = []
    for text in [shared] if isinstance(shared, str) else shared or ():
        with located(f"Shared term {text!r}"):
            if len(formulas) < 2:
                raise InputError("sharing needs a second equation. Pass censoring='~ ...'.")
            found = [label for label in parse_right_side(text, known).labels if label != "1"]
            if not found:
                raise InputError("only linear, factor and smooth terms can be shared.")
            for name, formula in formulas.items():
                if missing := [label for label in found if label not in formula.labels]:
                    terms = listing(label for label in formula.labels if label != "1") or "none"
                    raise InputError(
                        f"{listing(missing)} is not in equation {name!r}, whose terms are {terms}. Add it."
                    )
            labels += found
    return list(dict.fromkeys(labels))


def check_shared_alike(layout: Layout, shared: Collection[str]) -> None:
    """Raise unless each shared term has the same columns in both equations."""
    for label in shared:
        first, second = (
            [name for name, term in zip(p.parametric.names, p.parametric.terms, strict=True) if term == label]
            + [smooth for smooth in p.smooths if smooth.call == label]
            for p in layout.predictors.values()
        )
        if first != second:
            raise InputError(
                f"Shared term {label!r} has different columns in the two equations. Give it the same options, and"
                " the same terms of the same covariates beside it, in both."
            )
