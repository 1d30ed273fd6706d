"""Compiled functions and their data by address, so that one cached callback serves every model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from bayesjoint.numerics.jit import keep_between_runs


def words(value: object) -> list[int]:
    """Lay out nested tuples of whole numbers and arrays as numba does, for `load`. The arrays must outlive that.

    The arrays get no owner, so threads that share them do not compete for their reference counts.
    """
    if isinstance(value, tuple):
        return [word for part in value for word in words(part)]
    if isinstance(value, np.ndarray):
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    assert isinstance(value, int)
    return [value]


@intrinsic
def load(typing, address, kind):  # type: ignore[no-untyped-def]
    """In compiled code, read a value of a numba type from the address of its `words`."""

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        model = context.data_model_manager[signature.return_type]
        return model.load_from_data_pointer(builder, builder.bitcast(arguments[0], model.get_data_type().as_pointer()))

    return kind.instance_type(address, kind), generate


def address_of(function: Any, arguments: Sequence[types.Type], result: types.Type) -> int:
    """Give the address of a compiled function's machine code for these types, for `call`."""
    function.compile(tuple(arguments))
    found = function.overloads[tuple(arguments)]
    if found.signature.return_type != result:
        raise TypeError(f"{function.__name__} returns {found.signature.return_type}, not {result}")
    return int(found.library.get_pointer_to_function(found.fndesc.llvm_func_name))


@intrinsic
def call(typing, address, arguments, result):  # type: ignore[no-untyped-def]
    """In compiled code, call the function at an address with a tuple of arguments. It returns the type ``result``."""

    def generate(context, builder, signature, values):  # type: ignore[no-untyped-def]
        convention = context.call_conv
        kinds = signature.return_type, arguments.types
        function = builder.inttoptr(values[0], convention.get_function_type(*kinds).as_pointer())
        status, found = convention.call_function(builder, function, *kinds, cgutils.unpack_tuple(builder, values[1]))
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return found

    return result.instance_type(address, arguments, result), generate


def callback(function: Callable[..., int], *arguments: types.Type) -> CFunc:
    """Compile a function that C calls and that gives a status, and keep the machine code between runs."""
    compiled = CFunc(function, (arguments, types.int64), {}, {"error_model": "numpy"})
    keep_between_runs(compiled, function)
    compiled.compile()
    return compiled
