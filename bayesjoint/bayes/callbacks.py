"""A density as the C functions that nutpie calls, so that chains never wait for the GIL.

They are compiled once for all models: the tables and the row kernel arrive by address.
"""

import math
from functools import cache

import numpy as np
from numba import carray, typeof, types
from numba.core.ccallback import CFunc
from numba.extending import is_jitted
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie.sample import CompiledModel

from bayesjoint.arrays import Floats
from bayesjoint.bayes.density import Density, StepTable, Tables, backward, forward
from bayesjoint.numerics.native import address_of, call, callback, load, words
from bayesjoint.terms.packed import apply

_VECTOR = types.float64[::1]
_MATRIX = types.float64[:, ::1]
_INDEX = types.intp[::1]
_INDEX_MATRIX = types.intp[:, ::1]
_KERNEL_ARGUMENTS = (_MATRIX, _MATRIX, _VECTOR, types.intp)
_ROWS = types.Tuple([_VECTOR, _MATRIX, types.float64[:, :, ::1]])
_STEPS = types.NamedTuple([_INDEX_MATRIX, _INDEX_MATRIX, _INDEX, _VECTOR, _INDEX, _INDEX, _VECTOR], StepTable)
_COORDINATES = [_VECTOR, _INDEX, _MATRIX, types.UniTuple(types.intp, 2), _STEPS, types.intp]
_DATA = [_MATRIX, types.Tuple([_INDEX_MATRIX, _INDEX, _VECTOR]), _MATRIX, _VECTOR, _VECTOR]
_MODEL = types.Tuple([types.NamedTuple(_COORDINATES + _DATA, Tables), types.intp])

#: What nutpie takes a callback's status to mean.
_FINE, _DIVERGED, _FAILED = 0, 1, -1


def _log_density(size: int, point: int, gradient: int, value: int, model: int) -> int:
    tables, kernel = load(model, _MODEL)
    out = carray(gradient, size)
    try:
        state, log_prior, tape = forward(tables, carray(point, size), len(tables.steps.steps))
        predictors = apply(tables.offsets, tables.blocks, state)
        rows = call(kernel, (predictors, tables.response, tables.settings, np.intp(1)), _ROWS)
        total = log_prior + backward(tables, state, tape, rows, out)
    except Exception:
        return _FAILED
    carray(value, 1)[0] = total
    return _FINE if math.isfinite(total + out.sum()) else _DIVERGED


def _record(size: int, recorded: int, point: int, out: int, model: int) -> int:
    for entry in range(size):
        carray(out, size)[entry] = carray(point, size)[entry]
    return _FINE


@cache
def _callbacks() -> tuple[CFunc, CFunc]:
    size = types.intp
    numbers = types.CPointer(types.float64)
    log_density = callback(_log_density, size, numbers, numbers, numbers, types.voidptr)
    return log_density, callback(_record, size, size, numbers, numbers, types.voidptr)


def nutpie_model(density: Density) -> tuple[CompiledModel, bool]:
    """Give a model whose one variable is ``whitened``, and tell whether it is free of the GIL."""
    size = len(density)
    kernel = density.likelihood.kernel

    def start(seed: int) -> Floats:
        return np.random.default_rng(seed).normal(size=size)

    if not is_jitted(kernel):
        layout = [np.dtype(float)], [(size,)], ["whitened"]
        return from_pyfunc(size, lambda: density, lambda *_: _named, *layout, make_initial_point_fn=start), False
    contents = (density.tables, address_of(kernel, _KERNEL_ARGUMENTS, _ROWS))
    if typeof(contents) != _MODEL:
        raise TypeError(f"the callbacks take {_MODEL}, not {typeof(contents)}")
    log_density, record = _callbacks()
    model = CompiledPyMCModel(
        dims={},
        compiled_logp_func=log_density,
        compiled_expand_func=record,
        initial_point_func=start,
        shared_data={},
        shared_var_keys={},
        user_data=np.array(words(contents), np.intp),
        n_expanded=size,
        shape_info=(["whitened"], None, [(size,)]),
        logp_func=density,  # This keeps the tables alive.
        expand_func=None,
        _n_dim=size,
        _shapes={"whitened": (size,)},
        _coords={},
        reparameterized_names=[],
    )
    return model, True


def _named(point: Floats) -> dict[str, Floats]:
    return {"whitened": point}
