"""The log-likelihood of every row under every draw, computed only as far as it is read."""

from collections.abc import Callable

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.progress import counted, working
from bayesjoint.specifications.base import Specification

type Key = tuple[int | slice | Integers, ...]
type WhenRead = Callable[[Floats], None] | None


class LogLikelihoods(BackendArray):
    """An array (chain, draw, unit) for xarray. ``when_read`` gets each draw's total, if all of it is ever computed."""

    def __init__(self, specification: Specification, chains: Floats, when_read: WhenRead) -> None:
        self._specification = specification
        self._chains = chains
        self._when_read = when_read
        self._shape = (*chains.shape[:2], len(specification.loglik.weights))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> np.dtype[np.float64]:
        return np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Floats:
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self.at))

    def at(self, key: Key = (slice(None),) * 3) -> Floats:
        """Compute some chains, draws and units, a few draws at a time."""
        chains, draws, units = (np.arange(size)[each] for size, each in zip(self.shape, key, strict=True))
        vectors = self._chains[np.ix_(chains.ravel(), draws.ravel())].reshape(-1, self._chains.shape[-1])
        is_every_unit = np.array_equal(units, np.arange(self.shape[2]))
        pointwise = self._specification.pointwise_of(None if is_every_unit else units.ravel())
        values = np.empty((len(vectors), units.size))
        parts = row_slices(len(vectors), units.size) if values.size else []
        with working("Computing the log-likelihoods"):
            found = parallel_map(pointwise, (vectors[part] for part in parts))
            for logliks, part in zip(counted(found, len(parts), "parts"), parts, strict=True):
                values[part] = logliks
        if self._when_read and is_every_unit and np.array_equal(vectors, self._chains.reshape(-1, vectors.shape[1])):
            self._when_read(values.sum(axis=1))
        return values.reshape(*chains.shape, *draws.shape, *units.shape)

    def lazily(self) -> object:
        """Wrap it as xarray wraps a file's variables, so that it is kept once it has been read whole."""
        return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(self)))  # type: ignore[no-untyped-call, arg-type]
