"""A sampling design for a model with group effects, whose independent units are its top-level groups."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bayesjoint.arrays import Integers
from bayesjoint.data.design_columns import DesignColumns
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import InputError, listing
from bayesjoint.terms.grouping import GroupTerm


def on_whole_groups(
    columns: DesignColumns, rows: FittedRows, terms: Sequence[GroupTerm], units: Integers
) -> DesignColumns:
    """Check that the design splits no unit. A survey without clusters gets the top-level groups as those."""
    count = units.max() + 1
    top = next((term for term in terms if len(term.levels) == count), None)
    groups = (
        f"levels of {top.group!r}"
        if top
        else f"sets of rows that {listing(dict.fromkeys(t.group for t in terms))} connect"
    )
    if top is None and (count == 1 or (columns.kind == "survey" and not columns.clusters)):
        raise InputError(
            f"{columns.kind}= needs independent groups, but the grouping factors are crossed: the {groups} are not"
            " known to be sampled apart. Nest them, name a cluster that holds whole sets, or fit JointBinary with"
            " cluster= two columns."
        )
    for name in [*columns.labels, *filter(None, [columns.weights])]:
        if split := int((pd.Series(rows.frame[name].array).groupby(units).nunique() > 1).sum()):
            reason = "clusters and strata must hold whole groups. Use a coarser column"
            if name == columns.weights:
                reason = (
                    "a weight multiplies a whole group's likelihood. Give the group's own weight, or fit JointBinary"
                )
            raise InputError(
                f"{columns.kind}=: {name!r} varies within {split:,} of the {count:,} {groups}. The likelihood is a"
                f" product over those, not over rows, so {reason}."
            )
    if top and columns.kind == "survey" and not columns.clusters:
        return replace(columns, clusters=top.call.factor)
    return columns
