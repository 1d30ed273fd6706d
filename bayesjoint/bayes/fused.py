"""A PyMC model whose samplers call the cached kernels of `Density`, and so have next to nothing to compile.

numba takes about a second for each variable of an ordinary graph. So the two graphs that a sampler compiles, the total
log density and the variables that it records, are one node each. They equal the ordinary graphs, which serve all else.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.extending import is_jitted
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayesjoint.arrays import Floats
from bayesjoint.bayes.callbacks import nutpie_model
from bayesjoint.bayes.coordinates import Coordinates
from bayesjoint.bayes.density import Density, forward
from bayesjoint.bayes.ops import NumbaOp, Tensors, call_python
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.covariance import Covariance

_STEP = 1e-5


class LogDensity(NumbaOp):
    """A density's value and gradient at a point."""

    gufunc_signature = "(p)->(),(p)"

    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, point: TensorVariable) -> Apply:
        """Take the point."""
        return Apply(self, [point], [pt.dscalar(), pt.dvector(shape=(len(self.density),))])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]) -> None:
        """Evaluate outside numba."""
        value, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(value)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        """Reuse the gradient that the forward pass computed, and difference that for the Hessian."""
        of_value, of_gradient = cotangents
        terms = []
        if not isinstance(of_value.type, DisconnectedType):
            terms.append(of_value * outputs[1])
        if not isinstance(of_gradient.type, DisconnectedType):
            step = _STEP / pt.maximum(abs(of_gradient).max(), _STEP)
            above, below = (self(inputs[0] + sign * step * of_gradient)[1] for sign in (1, -1))
            terms.append((above - below) / (2 * step))
        return [sum(terms[1:], terms[0])]


@register_funcify_and_cache_key(LogDensity)  # type: ignore[untyped-decorator]
def _compile(op: LogDensity, node: Apply, **options: object) -> tuple[Callable[..., object], None]:
    """Call nutpie's callback. The addresses hold in this process only, so there is no key for the disk cache."""
    if not is_jitted(op.density.likelihood.kernel):
        return call_python(op, node)  # type: ignore[no-any-return]
    model, _ = nutpie_model(op.density)
    callback = model.compiled_logp_func.ctypes
    addresses = model.user_data

    def evaluate(point: Floats) -> tuple[Floats, Floats]:
        own = point.copy()
        value = np.array(np.nan)
        gradient = np.empty_like(own)
        callback(len(own), own.ctypes, gradient.ctypes, value.ctypes, addresses.ctypes.data)
        return value, gradient

    return numba_njit(evaluate), None


class NamedVariables(NumbaOp):
    """Some of the blocks' variables at a density's point, end to end."""

    def __init__(self, density: Density, blocks: Sequence[ParameterBlock], names: Sequence[str]) -> None:
        self.density = density
        self.blocks = blocks
        values = self._values(np.zeros(len(density)))
        self.shapes = {name: values[name].shape for name in names}

    def _values(self, point: Floats) -> dict[str, Floats]:
        vector, log_sds = np.split(self.density.state(point)[None], [self.density.effects.stop], axis=1)
        with np.errstate(all="ignore"):  # A sampler records its first, wild steps too.
            smoothing = np.exp(-2 * log_sds)
            return {each.name: each.values[0] for block in self.blocks for each in block.variables(vector, smoothing)}

    def make_node(self, point: TensorVariable) -> Apply:
        """Take the point."""
        return Apply(self, [point], [pt.dvector(shape=(sum(map(math.prod, self.shapes.values())),))])

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Sequence[list[Floats]]) -> None:
        """Evaluate, once a draw."""
        values = self._values(inputs[0])
        outputs[0][0] = np.concatenate([values[name] for name in self.shapes], axis=None)


register_funcify_and_cache_key(NamedVariables)(call_python)


def _split(joined: TensorVariable, shapes: Iterable[tuple[int, ...]]) -> Iterator[TensorVariable]:
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        yield joined[start:stop].reshape(shape)
        start = stop


def _join(parts: Tensors) -> TensorVariable:
    """Concatenate, with slices as the gradient. A sampler's own joining cancels those, as it does not a `Split`."""

    def pullback(inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return list(_split(cotangents[0], [part.type.shape for part in parts]))

    inputs = [part.type() for part in parts]
    joined = pt.concatenate([part.ravel() for part in inputs])
    return OpFromGraph(inputs, [joined], inline=True, pullback=pullback)(*parts)


class FusedModel(pm.Model):  # type: ignore[misc]
    """A `pm.Model` in which the variables that there are at the call of `fuse` are evaluated together."""

    _transforms: dict[TensorVariable, object] | None = None

    def fuse(self, coordinates: Coordinates) -> None:
        """Declare that the model so far is the posterior, in these coordinates."""
        self._blocks = coordinates.specification.prior_blocks
        self._density = coordinates.density()
        self._free = list(self.free_RVs)
        self._names = set(self.named_vars)
        self._transforms = dict(self.rvs_to_transforms)

    @property
    def _fused(self) -> bool:
        """Whether the coordinates are still those of the density."""
        return self._transforms is not None and self._transforms.items() <= self.rvs_to_transforms.items()

    def _point(self) -> TensorVariable:
        covariances = [block for block in self._blocks if isinstance(block, Covariance)]
        effects = {f"{c.name}_{'innovation' if c.pairs else 'effect'}" for c in covariances}
        ordered = sorted(self._free, key=lambda variable: variable.name in effects)
        return _join([self.rvs_to_values[variable] for variable in ordered])

    @cached_property
    def _constant(self) -> float:
        """The priors' normalizing constant, which the density leaves out."""
        values = [self.rvs_to_values[variable] for variable in self._free]
        prior = self.compile_fn(self.logp(self._free), inputs=values, mode=Mode("py", None))
        zeros = {value.name: np.zeros(value.type.shape) for value in values}
        tables = self._density.tables
        return float(prior(zeros)) - forward(tables, np.zeros(len(self._density)), tables.counted)[1]

    def logp(self, vars: Tensors | None = None, jacobian: bool = True, sum: bool = True) -> TensorVariable:
        """Give the log density, as `pm.Model.logp` does."""
        if vars is not None or not (jacobian and sum and self._fused):
            return super().logp(vars, jacobian, sum)
        total = LogDensity(self._density)(self._point())[0] + self._constant
        if added := [variable for variable in self.basic_RVs + self.potentials if variable.name not in self._names]:
            total += super().logp(added)
        total.name = "__logp"
        return total

    @property
    def unobserved_value_vars(self) -> list[TensorVariable]:
        """The variables that a sampler records, as in `pm.Model`."""
        variables: list[TensorVariable] = super().unobserved_value_vars
        if not self._fused:
            return variables
        names = [variable.name for variable in variables if variable.owner and variable.name in self._names]
        op = NamedVariables(self._density, self._blocks, names)
        own = dict(zip(names, _split(op(self._point()), op.shapes.values()), strict=True))
        for name, variable in own.items():
            variable.name = name
        return [own.get(variable.name, variable) for variable in variables]
