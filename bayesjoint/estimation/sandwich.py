"""The sandwich covariance A M A, where M is the variance of the total score under a sampling design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.partitions import PartitionedRows, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.data.sampling_design import Grouping, SamplingDesign
from bayesjoint.estimation.estimate import Estimate, Sandwich
from bayesjoint.estimation.objective import Builder, LogLikelihood
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.numerics.linear_algebra import square_root, whitened
from bayesjoint.numerics.threads import parallel_map, slices

#: Gives the scores of some rows' likelihood. It must pickle, to be sent to where they are.
type Scoring = Callable[[LogLikelihood], UnitScores]

_PART_ROWS = 65_536


@dataclass(frozen=True, eq=False)
class ScoreTotals:
    """What some rows add to M. It has a first axis of two: with any finite-population correction, and without."""

    #: The part that comes from single units.
    products: Floats
    #: The keys of each grouping's levels, with their totals (rows).
    sums: Mapping[Grouping, tuple[Integers, Floats]]

    @classmethod
    def of(cls, design: SamplingDesign, frame: pd.DataFrame, scores: UnitScores) -> Self:
        """Total the scores of the rows of ``frame``."""
        members = np.empty(len(scores.values), np.intp)
        members[scores.units] = np.arange(len(frame))
        units = frame[design.columns.labels].iloc[members]
        products = np.zeros((2, *scores.jacobian.shape))
        if (multipliers := design.unit_multipliers(units, scores.weights)) is not None:
            products[:] = [scores.products(each) for each in multipliers[: 2 if design.columns.fpc else 1]]
        sums = {}
        for grouping in design.groupings:
            codes, keys = pd.factorize(design.keys(units, grouping))
            sums[grouping] = (keys, scores.sums(codes))
        return cls(products, sums)

    @classmethod
    def merged(cls, parts: "list[ScoreTotals | None]") -> "ScoreTotals | None":
        """Add up the totals of those parts that have rows. A cluster may lie in several."""
        found = [part for part in parts if part]
        if len(found) < 2:
            return found[0] if found else None
        sums = {}
        for grouping in found[0].sums:
            repeated, totals = map(np.concatenate, zip(*(part.sums[grouping] for part in found), strict=True))
            codes, keys = pd.factorize(repeated)
            sums[grouping] = (keys, sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ totals)
        return cls(np.sum([part.products for part in found], axis=0), sums)

    def variance(self, design: SamplingDesign) -> Floats:
        """Give M."""
        total = self.products.copy()
        for grouping, (keys, sums) in self.sums.items():
            total += [
                sums.T * each @ sums for each in design.multipliers(grouping, keys)[: 2 if design.columns.fpc else 1]
            ]
        return total


def variance_over_rows(
    design: SamplingDesign, rows: FittedRows, loglik: LogLikelihood, loglik_of: Builder, scoring: Scoring
) -> Floats:
    """Give M for independent rows, a part of them at a time. Partitions stay on Dask's workers."""
    totals: ScoreTotals | None
    if isinstance(rows, PartitionedRows):
        from dask import delayed

        task = delayed(partial(_of_partition, design, loglik_of, scoring), traverse=False)
        totals = combine([delayed(_call)(task, part) for part in rows.parts], ScoreTotals.merged)
    else:
        labels = rows.frame[design.columns.labels]
        parts = [(labels.iloc[part], loglik.take(part)) for part in slices(len(labels), _PART_ROWS)]
        totals = ScoreTotals.merged(list(parallel_map(lambda p: ScoreTotals.of(design, p[0], scoring(p[1])), parts)))
    assert totals is not None
    return totals.variance(design)


def _of_partition(design: SamplingDesign, loglik_of: Builder, scoring: Scoring, rows: FittedRows) -> ScoreTotals | None:
    return ScoreTotals.of(design, rows.frame, scoring(loglik_of(rows))) if len(rows) else None


def _call(task: Callable[[FittedRows], ScoreTotals | None], rows: FittedRows) -> ScoreTotals | None:
    return task(rows)


def with_sandwich(
    estimate: Estimate, design: SamplingDesign, variance: Floats, smoothing: Floats, prior: Floats
) -> Estimate:
    """Add the covariance under a design, from M and the curvatures of the smoothing penalties and of the priors.

    A penalty S biases the estimate. As in a Bayesian interval that adds A S A, here times the design effect, since
    a smoothing parameter is chosen that much larger. An estimate that is not a maximum brings its own A.
    """
    bread = estimate.sandwich.bread if estimate.sandwich else estimate.full_covariance
    effect, effect_for_criteria = (estimate.design_effect_of(each) for each in variance)
    # At a variance of zero every group's score vanishes, which does not make that estimate certain.
    information = np.diag(estimate.full_information)
    silent = np.abs(np.diag(variance[0])) < 1e-16 * information
    sampling = bread @ (variance[0] + np.diag(effect * information * silent)) @ bread.T
    root = square_root(estimate.full_covariance)
    sampling, indefinite = _positive_part(sampling, root)
    covariance = sampling + effect * (bread * smoothing) @ bread.T + _positive_part(bread @ prior @ bread.T, root)[0]
    sandwich = Sandwich(covariance, sampling, bread, design.degrees_of_freedom, indefinite)
    return replace(estimate, design_effect=effect_for_criteria or 1.0, sandwich=sandwich)


def _positive_part(covariance: Floats, root: Floats) -> tuple[Floats, bool]:
    """Zero any negative eigenvalues, taken relative to the covariance with this root, and tell if there were some."""
    values, vectors = np.linalg.eigh(whitened(covariance, root))
    if values[0] >= -1e-8 * max(values[-1], 1):
        return covariance, False
    return root @ vectors * np.maximum(values, 0) @ (root @ vectors).T, True
