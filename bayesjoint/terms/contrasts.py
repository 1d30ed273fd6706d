"""The codings that ``C()`` may name, which are formulaic's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry, CustomContrasts

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import label
from bayesjoint.errors import InputError, check_choice
from bayesjoint.terms.nodes import Call, Node

CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert")} | {
    f"contr.{name}": getattr(ContrastsRegistry, name) for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}


def coding(stated: Node, name: str, levels: Sequence[Any], *, reduced: bool) -> tuple[Floats, list[str]]:
    """Give the matrix that has a row for each level of a factor, and the names of its columns.

    A ``reduced`` coding leaves out the constant, which another term holds.
    """
    if stated is None:
        contrasts = CONTRASTS["Treatment"]()
    elif isinstance(stated, Call) and stated.function == "relevel":
        contrasts = CONTRASTS["Treatment"](_reference(stated.arguments[0], levels))
    elif isinstance(stated, Call):
        try:
            contrasts = CONTRASTS[stated.function](*stated.arguments, **stated.options)
        except TypeError:
            raise InputError(
                f"{stated.function} does not take these arguments. Leave out R's number of levels, and name a"
                " reference level as in Treatment('b')."
            ) from None
    else:
        contrasts = CustomContrasts(stated)
    table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(list(levels), reduced_rank=reduced)
    return np.asarray(table, dtype=float), [pattern.format(name=name, field=field) for field in fields]


def _reference(stated: Node, levels: Sequence[Any]) -> Any:
    """Find the level that ``relevel`` means: as in R, text is its name, and a number its place from 1."""
    if isinstance(stated, str):
        names = [label(level) for level in levels]
        check_choice("level", stated, names)
        return levels[names.index(stated)]
    if not isinstance(stated, int) or not 1 <= stated <= len(levels):
        raise InputError(f"ref must be a level's name in quotes, or its place from 1 to {len(levels)}.")
    return levels[stated - 1]
