"""Numba's compiler, less the work that our kernels never use. That saves a quarter of its time.

Numba makes machine code for every function, although only a kernel's is ever run: it holds its own
copy of all that it calls. It also optimises each function once by itself, which makes no kernel
faster.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # The whole module is optimised later.


class _InnerCode(_KernelCode):
    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        # Numba looks up a function's environment, so that global alone goes to the engine.
        names = [x.name for x in self._final_module.global_variables if "NumbaEnv" in x.name]
        stub = llvm.parse_assembly("\n".join(f'@"{x}" = common global i8* null' for x in names))
        self._codegen._add_module(stub)
        self._finalized = True


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    code: Any = _KernelCode

    def define_pipelines(self) -> Any:
        """Give the usual passes our own library to write to."""
        state = self.state
        state.library = self.code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class InnerCompiler(KernelCompiler):
    """For a function that only kernels call."""

    code = _InnerCode
