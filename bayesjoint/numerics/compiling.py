"""Shortening the wait while numba compiles, and saying what it is for."""

import gc
from contextlib import ExitStack

from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from bayesjoint.progress import working


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    """The code of a function that only compiled code calls.

    numba links a copy of each callee into its caller, and makes machine code at every level of calls. Only the top
    level's is ever run. If numba renames the method overridden here, compiling is slower and no more.
    """

    def _optimize_final_module(self) -> None:
        """Set a copy aside for callers, as numba would, and leave nothing to make machine code of."""
        super()._optimize_final_module()  # Without this, the top level's code comes out up to three times slower.
        self._shared_module = self._final_module.clone()
        for own, shared in zip(self._final_module.functions, self._shared_module.functions, strict=True):
            if not own.is_declaration:
                shared.linkage = "linkonce_odr" if own.linkage.name == "external" else own.linkage
                own.linkage = "available_externally"


class CalleeCompiler(Compiler):  # type: ignore[misc]
    """numba's compiler, with such a library."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "callee")


class _Compiling(event.Listener):  # type: ignore[misc]
    """Tells a waiting user of our compiling, and spares it the collector's walks through numba's many objects.

    numba holds a lock meanwhile, so only one thread is ever here.
    """

    def __init__(self) -> None:
        self._open: list[ExitStack] = []

    def on_start(self, started: event.Event) -> None:
        self._open.append(stack := ExitStack())
        if str(started.data["dispatcher"].py_func.__module__).startswith("bayesjoint."):
            stack.enter_context(working("Working", "compiling, which happens only once after installing"))
            if gc.isenabled():
                gc.disable()
                stack.callback(gc.enable)

    def on_end(self, ended: event.Event) -> None:
        if self._open:  # This module may be imported in the middle of another's compiling.
            self._open.pop().close()


event.register("numba:compile", _Compiling())
