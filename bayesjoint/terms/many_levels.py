"""Choosing the terms of many levels that a fit eliminates: factors, random effects and maps."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Integers, Mask
from bayesjoint.numerics.sparse.levels import LevelBasis, Roughness, Sparsity
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.blocks import MANY_LEVELS, Indexed
from bayesjoint.terms.design import Design
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.smooth import Smooth

#: Fewer coefficients are quicker to factor in full.
_FEWEST = 400


class _Candidate(NamedTuple):
    columns: frozenset[str]
    positions: Integers
    basis: Callable[[], LevelBasis]


def find_sparsity(layout: Layout, design: Design, barred: Mask) -> Sparsity | None:
    """Take the terms of the one factor that has the most coefficients, but for those with a ``barred`` one.

    Crossed factors would fill the sparse factor in.
    """
    pieces = [piece for predictor in design.predictors for piece in predictor.pieces]

    def is_indexed(positions: Integers) -> bool:
        own = [(block, at) for block, at in pieces if np.isin(at, positions[0]).any()]
        return all(isinstance(block, Indexed) and np.array_equal(at, positions) for block, at in own)

    factors: dict[frozenset[str], dict[int, _Candidate]] = defaultdict(dict)
    for term in _candidates(layout) if len(layout) >= _FEWEST else ():
        if len(term.positions) >= MANY_LEVELS and not barred[term.positions].any() and is_indexed(term.positions):
            factors[term.columns][int(term.positions[0])] = term  # A shared term comes once for each equation.
    terms = max((list(each.values()) for each in factors.values()), key=_count, default=[])
    if _count(terms) < _FEWEST:
        return None
    return Sparsity(len(layout), [term.positions for term in terms], [term.basis() for term in terms])


def _count(terms: list[_Candidate]) -> int:
    return sum(len(term.positions) for term in terms)


def _candidates(layout: Layout) -> Iterator[_Candidate]:
    for name, predictor in layout.predictors.items():
        if wide := predictor.parametric.wide:
            unpenalized = Roughness.diagonal(np.zeros(len(wide.table)))
            basis = partial(LevelBasis, predictor.parametric.wide_table, unpenalized)
            yield _Candidate(frozenset(wide.factor.expression.columns), layout.positions[name][wide.columns], basis)
    fields: dict[Smooth, Callable[[], LevelBasis]] = {}  # Equations on the same rows share theirs.
    for placed in layout.smooths:
        smooth = placed.term
        if not isinstance(smooth, Smooth):
            continue
        columns = frozenset(smooth.coordinates.columns)
        if smooth.basis is None:
            yield _Candidate(
                columns, placed.positions, partial(LevelBasis, None, Roughness.diagonal(smooth.penalties[0]))
            )
        elif isinstance(smooth.basis, MarkovField) and smooth.transform is not None and smooth.has_every_level:
            fields.setdefault(smooth, cache(partial(smooth.basis.level_basis, smooth.transform)))
            yield _Candidate(columns, placed.positions, fields[smooth])
