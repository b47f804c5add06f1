"""Numba's compiler, less the work that does our kernels no good.

Numba makes machine code for every function, although only a kernel's is ever run: it holds its own
copy of all that it calls. It also optimises each function once by itself, which makes no kernel
faster. And it vectorises and unrolls loops, whose checks and remainders cost more than they save:
our loops are short, and `lanes.py` spells the vectors out.
"""

from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import config, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonRewrites


class _KernelCode(JITCodeLibrary):
    level, unrolls = 2, False

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=min(self.level, int(config.OPT)))
        options.loop_vectorization = options.slp_vectorization = False
        options.loop_unrolling = self.unrolls
        # This removes the copies of large tuples, which the usual passes would split up slowly.
        first = llvm.create_new_module_pass_manager()
        first.add_instruction_combine_pass()
        first.run(self._final_module, llvm.create_pass_builder(self._codegen._tm, options))
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # The whole module is optimised later.


class _InnerCode(_KernelCode):
    level = 1  # Each kernel optimises its copy again.

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        # Numba looks up a function's environment, so that global alone goes to the engine.
        names = [x.name for x in self._final_module.global_variables if "NumbaEnv" in x.name]
        stub = llvm.parse_assembly("\n".join(f'@"{x}" = common global i8* null' for x in names))
        self._codegen._add_module(stub)
        self._finalized = True


class _UnrolledCode(_InnerCode):
    level, unrolls = 2, True


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.BaseTuple.from_types([_unsigned(each) for each in index])
    return types.uintp if isinstance(index, types.Integer) else index


@register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignedIndices(FunctionPass):
    """Spare each index into an array the test for whether it counts from the end.

    That saves a twentieth of a step. So no kernel of this package may use a negative index, which
    `NUMBA_BOUNDSCHECK=1` would report. Other packages' kernels keep Python's meaning.
    """

    _name = "mmwave_unsigned_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, call in list(state.calltypes.items()):
            is_index = isinstance(node, ir.SetItem) or getattr(node, "op", "") == "getitem"
            if is_index and isinstance(call.args[0], types.Array):
                del state.calltypes[node]
                args = call.args[0], _unsigned(call.args[1]), *call.args[2:]
                state.calltypes[node] = call.replace(args=args)
        return True


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    code: Any = _KernelCode

    def define_pipelines(self) -> Any:
        """Give the usual passes our own library to write to."""
        state = self.state
        state.library = self.code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        if state.func_id.modname.startswith("mmwave_gym."):
            pipelines[0].add_pass_after(_UnsignedIndices, NopythonRewrites)
            pipelines[0].finalize()
        return pipelines


class InnerCompiler(KernelCompiler):
    """For a function that only kernels call."""

    code = _InnerCode


class UnrolledCompiler(KernelCompiler):
    """For such a function whose loops have a fixed length."""

    code = _UnrolledCode
