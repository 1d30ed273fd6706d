"""A log-likelihood whose rows stay on Dask's workers."""

from collections.abc import Callable

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows, add_up, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.objective import Derivatives, LogLikelihood, Objective
from bayesjoint.numerics.threads import serial_blas


def partitioned_loglik(rows: PartitionedRows, chunk_of: Callable[[FittedRows], LogLikelihood]) -> Objective:
    """Build each partition's design once, and sum over them. Dask rebuilds those of a worker that is lost."""
    from dask import delayed, persist

    builder = delayed(chunk_of, traverse=False)  # One key, so that it is sent once and not with each partition.
    chunks = persist(*(delayed(_build)(builder, part) for part in rows.parts))
    return lambda coefficients: combine([delayed(_evaluate)(pieces, coefficients) for pieces in chunks], add_up)


def _build(chunk_of: Callable[[FittedRows], LogLikelihood], rows: FittedRows) -> list[LogLikelihood]:
    return chunk_of(rows).parts() if len(rows) else []


def _evaluate(chunks: list[LogLikelihood], coefficients: Floats) -> Derivatives:
    with serial_blas():  # Dask runs a task on each core already.
        return sum((chunk(coefficients) for chunk in chunks), Derivatives.constant(0.0, len(coefficients)))
