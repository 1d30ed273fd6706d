"""Where each term's coefficients stand in a model's coefficient vector, and assembling that from formulas and rows."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.data.rows import FittedRows, RowRule
from bayesjoint.errors import InputError, check_choice, collected
from bayesjoint.numerics.threads import serial_blas
from bayesjoint.terms.checks import check_size
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.formula import RightSide, parse_right_side
from bayesjoint.terms.hierarchy import Sharing
from bayesjoint.terms.learning import SmoothLearner
from bayesjoint.terms.predictor import Predictor
from bayesjoint.terms.smooth import Smooth
from bayesjoint.terms.transforms import TRANSFORMS

SHARED = "shared"


class Penalized(Protocol):
    """A term with diagonal penalties, from the formula term ``call``. Coefficients have labels if they are levels."""

    @property
    def label(self) -> str: ...
    @property
    def call(self) -> str: ...
    @property
    def penalties(self) -> Floats: ...
    @property
    def penalty_labels(self) -> list[str]: ...
    @property
    def coefficient_labels(self) -> Sequence[str] | None: ...


@dataclass(frozen=True, eq=False)
class Placed:
    """A penalized term, the equations that use it, and the positions of its coefficients and penalties."""

    equations: list[str]
    term: Penalized
    positions: Integers
    penalty_positions: Integers

    @property
    def owner(self) -> str:
        """The equation, or "shared"."""
        return self.equations[0] if len(self.equations) == 1 else SHARED


class Layout:
    """The coefficient vector of several predictors.

    The ``shared`` terms have one set of coefficients for all. ``extras`` gives some equations further penalized terms,
    which the model evaluates itself. A model without formulas has ``loose`` terms, each with its equation's name.
    """

    def __init__(
        self,
        predictors: Sequence[Predictor],
        shared: Collection[str] = (),
        extras: Mapping[str, Sequence[Penalized]] = {},
        loose: Sequence[tuple[str, Penalized]] = (),
    ) -> None:
        self.predictors = {predictor.name: predictor for predictor in predictors}
        #: (equation or "shared", term) for each coefficient.
        self.owners: list[tuple[str, str]] = []
        self._claimed: dict[tuple[str, str], Integers] = {}
        self.positions: dict[str, Integers] = {}
        self.smooths: list[Placed] = []
        for predictor in predictors:
            name = predictor.name
            parametric = predictor.parametric
            parts = [
                self._claim(SHARED if term in shared else name, column, 1)
                for column, term in zip(parametric.names, parametric.terms, strict=True)
            ]
            parts += [self._place(name, smooth, smooth.call in shared) for smooth in predictor.smooths]
            self.positions[name] = np.concatenate([np.empty(0, np.intp), *parts])
            for extra in extras.get(name, ()):
                self._place(name, extra, shared=False)
        for name, term in loose:
            self._place(name, term, shared=False)
        by_level = [
            placed for placed in self.smooths if isinstance(placed.term, Smooth) and placed.term.coordinates.levels
        ]
        count = len(self) - sum(len(placed.positions) for placed in by_level)
        count -= sum(len(each.parametric.wide.columns) for each in predictors if each.parametric.wide)
        check_size("the model", count, 0, "Use fewer or smaller terms.")
        if not self.owners:
            raise InputError("the model has nothing to estimate. Keep the intercept or add a term.")
        #: Each penalty's diagonal over the whole vector.
        self.penalties = np.zeros((sum(len(placed.penalty_positions) for placed in self.smooths), len(self)))
        for placed in self.smooths:
            self.penalties[np.ix_(placed.penalty_positions, placed.positions)] = placed.term.penalties

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def penalized(self) -> list[Placed]:
        """The terms that have a penalty, which leaves out a linear baseline."""
        return [placed for placed in self.smooths if len(placed.penalty_positions)]

    def reserve(self, owner: str, term: str, size: int) -> Integers:
        """Append unpenalized parameters that belong to no predictor, and give their positions."""
        self.penalties = np.pad(self.penalties, ((0, 0), (0, size)))
        return self._claim(owner, term, size)

    def _claim(self, owner: str, term: str, size: int) -> Integers:
        if (owner, term) not in self._claimed:
            self._claimed[owner, term] = len(self) + np.arange(size)
            self.owners += [(owner, term)] * size
        if len(self._claimed[owner, term]) != size:
            raise InputError(f"the term {term!r} has two sizes. Give it the same options wherever it is shared.")
        return self._claimed[owner, term]

    def _place(self, equation: str, term: Penalized, shared: bool) -> Integers:
        positions = self._claim(SHARED if shared else equation, term.label, term.penalties.shape[1])
        for placed in self.smooths:
            if placed.positions[0] == positions[0]:
                placed.equations.append(equation)
                return positions
        first = sum(len(placed.penalty_positions) for placed in self.smooths)
        self.smooths.append(Placed([equation], term, positions, first + np.arange(len(term.penalties))))
        return positions

    def columns(self, equation: str, frame: pd.DataFrame) -> Columns:
        """Give one predictor on new rows."""
        return self.predictors[equation](frame).placed(self.positions[equation])

    def columns_in(self, equation: str, frame: pd.DataFrame, rows: Mask) -> Columns:
        """Give one predictor on some of the new rows. It is zero in the others."""
        return self.columns(equation, frame[rows]).spread(rows) if rows.any() else Columns((), np.zeros(len(frame)))

    def columns_where_known(self, equation: str, frame: pd.DataFrame) -> Columns:
        """Give one predictor on new rows. It is NaN in those that lack one of its covariates."""
        known = frame[self.predictors[equation].formula.columns].notna().all(axis=1).to_numpy()
        columns = self.columns_in(equation, frame, known)
        return Columns(columns.pieces, np.where(known, columns.offset, np.nan))

    def parametric_positions(self, equation: str) -> Integers:
        """Give the positions of an equation's unpenalized terms."""
        return self.positions[equation][: len(self.predictors[equation].parametric)]

    def natural_rows(self, equation: str) -> Floats:
        """Give the matrix that computes an equation's parametric coefficients, as written, from the whole vector."""
        parametric = self.predictors[equation].parametric
        rows = np.zeros((len(parametric), len(self)))
        rows[:, self.parametric_positions(equation)] = parametric.to_natural() * self.predictors[equation].unit
        return rows

    def natural(self) -> tuple[list[tuple[str, str]], Floats]:
        """Give the (equation, term) of each parametric coefficient, and the matrix that computes them."""
        labels = [(name, term) for name, predictor in self.predictors.items() for term in predictor.parametric.names]
        return labels, np.vstack([self.natural_rows(name) for name in self.predictors])

    def penalty_labels(self) -> list[tuple[str, str]]:
        """Give the (equation, term) of each penalty."""
        return [(placed.owner, label) for placed in self.smooths for label in placed.term.penalty_labels]

    def spell(self, term: str) -> str:
        """Give the label of a term however it was spaced, and with or without its basis options."""
        known = [name for predictor in self.predictors.values() for name in predictor.formula.columns]
        labels = []
        with suppress(InputError), collected():
            labels = [label for label in parse_right_side(term, known).labels if label != "1"]
        return labels[0] if len(labels) == 1 else term

    def find_smooths(self, key: str) -> list[tuple[Placed, Integers]]:
        """Find the smooths, and those of their penalties, that "term" or "equation: term" names."""
        equation, _, term = (part.strip() for part in key.rpartition(": "))
        if equation:
            check_choice("equation", equation, [*self.predictors, *(placed.owner for placed in self.smooths)])
        term = self.spell(term)
        found = []
        names = []
        for placed in self.smooths:
            if equation in ("", placed.owner, *placed.equations):
                names.append(placed.term.label)
                whole = term in (placed.term.label, placed.term.call)
                chosen = [whole or term == label for label in placed.term.penalty_labels]
                if any(chosen):
                    found.append((placed, placed.penalty_positions[chosen]))
        if not found:
            check_choice("smooth term" + (f" of {equation!r}" if equation else ""), term, names)
        return found


def assemble(
    formulas: Mapping[str, RightSide],
    rows: FittedRows,
    neighbors: Mapping[str, Neighbors],
    rules: Mapping[str, RowRule] = {},
    shared: Collection[str] = (),
    extras: Mapping[str, Sequence[Penalized]] = {},
    units: Mapping[str, float] = {},
) -> tuple[Layout, Design]:
    """Freeze each formula on the rows that its rule picks, by default all. It is zero in the others."""
    learners: dict[bytes, SmoothLearner] = {}
    predictors = []
    designs = {}
    sharing = Sharing(shared, set.intersection(*(set(formula.labels) for formula in formulas.values())))
    for name, formula in formulas.items():
        present = _picked(rules.get(name), rows.frame)
        if not present.any():
            raise InputError(f"Equation {name!r} applies to no row. Check observed_if.")
        if (key := present.tobytes()) not in learners:
            frame = rows.frame if present.all() else rows.frame[present]
            tally = partial(rows.tally, rule=rules.get(name))
            learners[key] = SmoothLearner(frame, rows.weights[present], neighbors, tally)
        with serial_blas():
            predictor, columns = Predictor.learn(name, formula, learners[key], sharing)
        predictors.append(replace(predictor, unit=units.get(name, 1.0)))
        designs[name] = columns.in_unit(predictors[-1].unit).spread(present)
    layout = Layout(predictors, shared, extras)
    if any(p.formula.calls(TRANSFORMS) != formulas[name].calls(TRANSFORMS) for name, p in layout.predictors.items()):
        rows.require_in_memory("a transform that learns from the data, such as scale(), poly() or bs(),")
    return layout, Design([columns.placed(layout.positions[name]) for name, columns in designs.items()])


def design_on(layout: Layout, frame: pd.DataFrame, rules: Mapping[str, RowRule] = {}) -> Design:
    """Give a frozen layout's design on other complete rows."""
    return Design([layout.columns_in(name, frame, _picked(rules.get(name), frame)) for name in layout.predictors])


def _picked(rule: RowRule | None, frame: pd.DataFrame) -> Mask:
    return rule(frame) if rule else np.ones(len(frame), dtype=bool)
