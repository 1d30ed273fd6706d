"""The codings that ``C()`` may name, which are formulaic's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry, CustomContrasts

from bayesjoint.arrays import Floats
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
    elif isinstance(stated, Call):
        contrasts = CONTRASTS[stated.function](*stated.arguments, **stated.options)
    else:
        contrasts = CustomContrasts(stated)
    table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(list(levels), reduced_rank=reduced)
    return np.asarray(table, dtype=float), [pattern.format(name=name, field=field) for field in fields]
