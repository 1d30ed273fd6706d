"""Summing a log-likelihood over all cores, or over Dask's workers, where the rows stay."""

from collections.abc import Callable

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows, add_up, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.objective import Derivatives, LogLikelihood, Objective, total
from bayesjoint.numerics.threads import serial_blas

#: Gives the likelihood of some rows. It must pickle, and be small, to be sent to where they are.
type Builder = Callable[[FittedRows], LogLikelihood]


def summed(loglik: LogLikelihood, rows: FittedRows, loglik_of: Builder) -> Objective:
    """Sum ``loglik`` or, where the rows are partitioned, what ``loglik_of`` builds once for each partition.

    Dask rebuilds the designs of a worker that is lost.
    """
    if not isinstance(rows, PartitionedRows):
        return total(loglik.parts())
    from dask import delayed, persist

    builder = delayed(loglik_of, traverse=False)  # One key, so that it is sent once and not with each partition.
    built = persist(*(delayed(_build)(builder, part) for part in rows.parts))
    return lambda coefficients: combine([delayed(_evaluate)(parts, coefficients) for parts in built], add_up)


def _build(loglik_of: Builder, rows: FittedRows) -> list[LogLikelihood]:
    return loglik_of(rows).parts() if len(rows) else []


def _evaluate(parts: list[LogLikelihood], coefficients: Floats) -> Derivatives:
    with serial_blas():  # Dask runs a task on each core already.
        return sum((part(coefficients) for part in parts), Derivatives.constant(0.0, len(coefficients)))
