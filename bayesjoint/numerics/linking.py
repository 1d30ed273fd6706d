"""Sparing numba the work on a function that only compiled code calls.

numba links a copy of each callee into its caller, optimizes the whole and makes machine code of it, at every level of
calls. Only the top level's is ever run. If numba renames the method overridden here, compiling is slower and no more.
"""

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Set a copy aside for callers, as numba would, and leave nothing to make machine code of."""
        super()._optimize_final_module()  # Without this, the top level's code comes out up to three times slower.
        self._shared_module = self._final_module.clone()
        for own, shared in zip(self._final_module.functions, self._shared_module.functions, strict=True):
            if not own.is_declaration:
                shared.linkage = Linkage.linkonce_odr if own.linkage == Linkage.external else own.linkage
                own.linkage = Linkage.available_externally


class CalleeCompiler(Compiler):  # type: ignore[misc]
    """numba's compiler, with such a library."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "callee")
