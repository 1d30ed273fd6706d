"""What results ask of the model that made them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.terms.layout import Layout


@dataclass(frozen=True, eq=False)
class Observed:
    """The outcomes as one array whose first axis is the unit of observation.

    A second axis has the coordinate ``response``, and ``columns`` gives the response that a user's column stands for.
    """

    name: str
    values: Floats
    coordinates: dict[str, Sequence[Any]]
    columns: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates for some coefficients in which their posterior is nearer to normal."""

    positions: Integers
    forward: Analytic
    backward: Analytic


class Reported(Protocol):
    """A model, as its results see it."""

    layout: Layout
    rows: FittedRows
    neighbors: dict[str, Neighbors]
    table: pd.DataFrame
    arguments: dict[str, Any]
    composite: bool
    outdated: Sequence[str]
    independent_rows: ClassVar[bool]

    def resolved(self) -> dict[str, Any]:
        """Give what a saved file must hold of the model beside its arguments and data."""

    def stored_groups(self, groups: Sequence[ParameterBlock]) -> Sequence[Any]:
        """Give groups in the form that a saved file holds."""

    def witness(self, vector: Floats) -> Floats:
        """Give numbers that show whether a rebuilt model gives a coefficient vector the same meaning."""

    @property
    def headline(self) -> list[str]:
        """A title, then a line for each equation."""

    @property
    def observed(self) -> Observed:
        """The outcomes."""

    def modelled(self) -> pd.DataFrame:
        """Give what the likelihood is the probability of."""

    def fitted_table(self) -> pd.DataFrame:
        """Give the fitted rows with all of the user's columns."""

    def rebuilt(self, data: pd.DataFrame | None = None, **changes: Any) -> Self:
        """Make the same model on other rows, or with other arguments."""

    def charts(self, estimate: Estimate) -> Sequence[Chart]:
        """Say where the Gaussian draws around a fit should be made in other coordinates."""

    def natural_coefficients(self) -> tuple[list[tuple[str, str]], Analytic]:
        """Give the (equation, term) of each reported coefficient, and the function that computes them."""

    def covariates(self, data: Any, names: Sequence[str]) -> pd.DataFrame:
        """Take the named columns from new data, or from the fitted rows if there are none."""

    def pointwise(self, draws: Floats) -> Floats:
        """Give each unit's log-likelihood (columns) under each coefficient vector (rows)."""

    def draw_outcomes(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Simulate `observed` anew."""

    def explain(self, estimate: Estimate) -> list[str]:
        """Say what is wrong with a fit, if anything."""

    def pymc_model(self, groups: Sequence[ParameterBlock], guide: Estimate | None) -> Any:
        """Build the PyMC model under these priors."""


@runtime_checkable
class Selecting(Protocol):
    """A model in which a response is seen only where others are 1."""

    structure: Any

    def chances(self, frame: pd.DataFrame) -> Any:
        """Prepare to compute probabilities on a table."""
