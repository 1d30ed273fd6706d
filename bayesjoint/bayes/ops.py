"""Our compiled likelihoods inside PyTensor graphs."""

import hashlib
from collections.abc import Callable, Iterable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from numba.extending import is_jitted
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.likelihoods.base import Kernel, Likelihood
from bayesjoint.numerics.jit import source_digest

type Tensors = Sequence[TensorVariable]

_STEP = 1e-5


class NumbaOp(Op):  # type: ignore[misc]
    """A call of our kernels."""

    def __str__(self) -> str:
        """Name the Op so that PyTensor's error, "No JAX conversion for the given Op", gives the cure."""
        return f"{type(self).__name__} (bayesjoint does not support JAX: use nutpie or PyMC's NUTS, with numba)"


class RowLogLikelihood(NumbaOp):
    """Each row's log-likelihood and its gradient, from one call of a kernel."""

    __props__ = ("kernel",)
    gufunc_signature = "(k,n),(r,n),(s)->(n),(k,n)"

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: TensorVariable) -> Apply:
        """Take the predictors, the response and the settings."""
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shape = tensors[0].type.shape
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=part) for part in (shape[1:], shape)])

    def infer_shape(self, *arguments: Sequence[tuple[TensorVariable, ...]]) -> list[tuple[TensorVariable, ...]]:
        """Give the outputs' shapes from the inputs', which come last."""
        shape = arguments[-1][0]
        return [shape[1:], shape]

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]) -> None:
        """Evaluate outside numba."""
        outputs[0][0], outputs[1][0], _ = Likelihood(self.kernel, np.array(inputs[2]))(inputs[0], inputs[1], order=1)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        """Reuse the gradient that the forward pass computed. Its own derivative is the Hessian."""
        of_value, of_gradient = cotangents
        terms = []
        if not isinstance(of_value.type, DisconnectedType):
            terms.append(outputs[1] * of_value)
        if not isinstance(of_gradient.type, DisconnectedType):
            terms.append((RowHessian(self.kernel)(*inputs) * of_gradient).sum(axis=1))
        return [sum(terms[1:], terms[0]), disconnected_type(), disconnected_type()]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Only the predictors have a gradient."""
        return [[True, True], [False, False], [False, False]]


class RowHessian(NumbaOp):
    """Each row's second derivatives in its predictors."""

    __props__ = ("kernel",)
    gufunc_signature = "(k,n),(r,n),(s)->(k,k,n)"

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: TensorVariable) -> Apply:
        """Take the inputs of a `RowLogLikelihood`."""
        size, rows = inputs[0].type.shape
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=(size, size, rows))])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]) -> None:
        """Ask the kernel, and difference its gradient if it goes no further."""
        predictors, response, settings = inputs
        likelihood = Likelihood(self.kernel, np.array(settings))
        hessian = likelihood(predictors, response, order=2).hessian
        outputs[0][0] = hessian if hessian.size else _differenced(likelihood, predictors, response)


def _differenced(likelihood: Likelihood, predictors: Floats, response: Floats) -> Floats:
    def gradient(shift: Floats) -> Floats:
        return likelihood(predictors + shift[:, None], response, order=1).gradient

    return np.array([gradient(shift) - gradient(-shift) for shift in _STEP * np.eye(len(predictors))]) / (2 * _STEP)


@register_funcify_and_cache_key(RowHessian)  # type: ignore[untyped-decorator]
def call_python(op: Op, node: Apply, **options: object) -> tuple[Callable[..., object], None]:
    """Leave a compiled graph for an Op that NUTS never evaluates, without the warning of PyTensor's fallback."""
    types = [get_numba_type(output.type) for output in node.outputs]
    returned = types[0] if len(types) == 1 else numba.types.Tuple(types)

    def perform(inputs: Sequence[object]) -> object:
        outputs = [[None] for _ in types]
        op.perform(node, inputs, outputs)
        return outputs[0][0] if len(types) == 1 else tuple(value for (value,) in outputs)

    def evaluate(*inputs: object) -> object:
        with numba.objmode(found=returned):
            found = perform(inputs)
        return found  # noqa: RET504

    return numba_njit(evaluate), None


class CompiledRowLogLikelihood(RowLogLikelihood):
    """The same for a numba kernel, which a compiled graph calls without returning to Python."""


@register_funcify_and_cache_key(CompiledRowLogLikelihood)  # type: ignore[untyped-decorator]
def _compile(op: RowLogLikelihood, node: Apply, **options: object) -> tuple[Callable[..., object], str]:
    kernel = op.kernel

    def evaluate(predictors: Floats, response: Floats, settings: Floats) -> tuple[Floats, Floats]:
        # Copies and a plain integer have the types for which the kernel is already compiled.
        value, gradient, _ = kernel(predictors.copy(), response.copy(), settings.copy(), np.int64(1))  # type: ignore[arg-type]
        return value, gradient

    key = f"{kernel.__module__}.{kernel.__name__} {source_digest(kernel)} {source_digest(row_log_likelihood)}"
    return numba_njit(evaluate), hashlib.sha256(key.encode()).hexdigest()


def row_log_likelihood(likelihood: Likelihood, predictors: TensorVariable, response: TensorVariable) -> TensorVariable:
    """Give each row's log-likelihood. Rows run along the last axis."""
    kind = CompiledRowLogLikelihood if is_jitted(likelihood.kernel) else RowLogLikelihood
    return kind(likelihood.kernel)(predictors, response, likelihood.settings)[0]


def by_entry(function: Callable[[Numbers], Iterable[object]], values: TensorVariable, size: int) -> TensorVariable:
    """Apply array code that works entry by entry to a tensor's last axis, which has this ``size``."""
    scalars = np.fromiter((values[..., place] for place in range(size)), object)
    return pt.stack(list(function(scalars)), axis=-1)
