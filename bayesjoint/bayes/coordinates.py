"""The PyMC model's coordinates: those of `sampling`, but with no variable's depending on another's value.

A PyMC transform sees only its own variable and that variable's prior. So each variable is whitened alone, group effects
are non-centred alone, and a preconditioner, which mixes variables, is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.density import Density, StepTable
from bayesjoint.bayes.group_effects import pseudo_data
from bayesjoint.bayes.sampling import hyperparameters, posterior_density
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.likelihoods.base import plain
from bayesjoint.parameters.blocks import Coefficients, Correlations, Held, ParameterBlock, Shrunk
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.priors import independent_priors
from bayesjoint.parameters.steps import Step, placed
from bayesjoint.parameters.transforms.base import Transform
from bayesjoint.parameters.transforms.cholesky_factor import CORRELATE
from bayesjoint.parameters.transforms.noncentring import NORMAL_PRIOR, PseudoData, noncentred
from bayesjoint.specifications.base import Specification

_NO_DATA = PseudoData(0.0, 0.0)
#: Too little information makes a smooth's coordinates narrow where its sd is large, and NUTS diverges there at PyMC's
#: acceptance rate of 0.8. Too much only makes them wide.
_OVERSTATEMENT = 4
#: Variables whose posterior has mirror images. Chains that start at zero would choose among those at random.
_SIGN_FREE = ("score_factor",)
_JITTER = 1e-8  # A fit's covariance may be singular.


@dataclass(frozen=True, eq=False)
class Coordinates:
    """What a mode says of each block. It sets coordinates only, never the density."""

    specification: Specification
    mode: Estimate | None

    @cached_property
    def _effects(self) -> dict[str, PseudoData]:
        marginal = self.specification.marginal()
        return pseudo_data(marginal, self.mode) if marginal and self.mode else {}

    def data(self, block: Shrunk | Covariance) -> PseudoData:
        """Give what the data alone say of a block's normal effects."""
        if self.mode is None:
            return _NO_DATA
        if isinstance(block, Covariance):
            return self._effects[block.name]
        at_mode = self.mode.coefficients, self.mode.full_covariance, self.mode.smoothing_parameters
        data = block.pseudo_data(*at_mode, self.specification.least_information)
        added = (_OVERSTATEMENT - 1) * data.information
        return PseudoData(data.information + added, data.target + added * self.mode.coefficients[block.positions])

    def root(self, block: Coefficients | Shrunk) -> Floats:
        """Give the Cholesky factor of a variable's correlations. Samplers adapt to the scales."""
        identity = np.eye(len(block.positions))
        if self.mode is None or len(identity) == 1:
            return identity
        matrix, at = block.linear_map if isinstance(block, Coefficients) else (identity, block.positions)
        covariance = matrix @ self.mode.full_covariance[np.ix_(at, at)] @ matrix.T
        variances = np.diag(covariance)
        if not np.isfinite(covariance).all() or (variances <= 0).any():
            return identity
        root = np.linalg.cholesky(covariance / np.sqrt(np.outer(variances, variances)) + _JITTER * identity)
        # PyMC moves a chain's start by up to one unit, which must then stay near the mode.
        return np.sqrt(variances)[:, None] * root if block.name in _SIGN_FREE else root

    def start(self, block: Coefficients) -> Floats | None:
        """Give where chains must start, if not at the prior's centre."""
        return self.mode.coefficients[block.positions] if self.mode and block.name in _SIGN_FREE else None

    def density(self) -> Density:
        """Give the posterior density at the PyMC model's value variables end to end, with the group effects last."""
        assert self.mode is not None
        blocks = self.specification.prior_blocks
        density = posterior_density(self.specification, self.mode)
        first_sd = density.effects.stop
        centre = np.r_[np.zeros(first_sd), self.mode.smoothing_parameters**-0.5]
        for block in blocks:
            if isinstance(block, Held):
                centre[block.positions] = block.values
        positions, matrices = zip(*(start for block in blocks for start in self._starts(block, first_sd)), strict=True)
        whitened = np.concatenate(positions)
        centre[whitened] = 0
        factor = block_diag(*matrices)
        mixed, inverse = unmixing(blocks)
        rows = [np.flatnonzero(whitened == position).item() for position in mixed]
        factor[rows] = inverse @ factor[rows]
        counted = [step for block in blocks for step in self._steps(block, first_sd)]
        steps = [s.step() if isinstance(s, Transform) else s for s in (*counted, *self.specification.transforms)]
        tables = density.tables._replace(
            centre=centre, whitened=whitened, factor=plain(factor), steps=StepTable.of(steps), counted=len(counted)
        )
        return replace(density, tables=tables)

    def _starts(self, block: ParameterBlock, first_sd: int) -> Iterator[tuple[Integers, Floats]]:
        """Give, for a block's value variables in turn, entries of the state and the matrix that starts them."""
        if isinstance(block, Coefficients):
            yield block.positions, self.root(block)
        elif isinstance(block, Shrunk):
            yield first_sd + block.penalty_positions[block.free], np.eye(len(block.free))
            yield block.positions, self.root(block)
        elif isinstance(block, Correlations):
            yield block.positions, np.eye(len(block.positions))
        elif isinstance(block, Covariance):  # The logit of a beta variable is twice the atanh of its correlation.
            yield block.positions, np.diag([1.0] * len(block.sd_priors) + [0.5] * len(block.pairs))

    def _steps(self, block: ParameterBlock, first_sd: int) -> Iterator[Transform | Step]:
        yield from hyperparameters(block, first_sd)
        if isinstance(block, Coefficients):
            yield independent_priors(block.priors, placed(*block.linear_map))
        elif isinstance(block, Shrunk):
            precisions = placed(block.penalties.T, first_sd + block.penalty_positions)
            yield from _normal_effects(block.positions, precisions, self.data(block))
        elif isinstance(block, Covariance):
            levels = len(block.levels)
            units = np.tile(np.diag(block.standardization), levels)
            precisions = placed(sparse.diags_array(units**-2), np.tile(block.positions[np.diag(block.places)], levels))
            yield from _normal_effects(block.effects.ravel(), precisions, self.data(block))
            if block.pairs:
                identity = np.eye(len(block.positions))
                rows = placed(np.vstack([*block.factor(identity), block.innovation_sds(identity).T]), block.positions)
                yield Step(CORRELATE, block.effects.ravel(), np.full((1, 1), float(len(block.terms))), rows)


def _normal_effects(at: Integers, precisions: sparse.csr_array, data: PseudoData) -> Iterator[Step]:
    yield noncentred(at, precisions, PseudoData(*map(np.ravel, data)), 0 * precisions)
    yield Step(NORMAL_PRIOR, at, matrix=precisions)


def unmixing(blocks: Sequence[ParameterBlock]) -> tuple[Integers, Floats]:
    """Give where the priors are of combinations of coefficients, and the matrix that gives the coefficients back."""
    mixed = [(b.positions, b.mixing) for b in blocks if isinstance(b, Coefficients) and b.mixing is not None]
    involved = {int(j) for positions, rows in mixed for j in (*positions, *np.flatnonzero(rows.any(axis=0)))}
    at = np.array(sorted(involved), np.intp)
    matrix = np.eye(len(at))
    for positions, rows in mixed:
        matrix[np.searchsorted(at, positions)] = rows[:, at]
    return at, np.linalg.inv(matrix)
