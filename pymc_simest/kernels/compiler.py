"""Compiling a kernel as one program, which LLVM optimises and turns into machine code once.

Left to itself, numba does that for every function together with all that it calls, and again for
each literal argument. Here a *part* of a kernel is only typed and lowered, once for its types.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler, imputils, registry, types
from numba.core.base import BaseContext
from numba.core.compiler_machinery import PassManager
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

Function = Callable[..., Any]  # numba's types are not Python's, so calls cannot be checked

_IDLE_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    "NopythonRewrites",
}


class _Library(codegen.JITCodeLibrary):
    def _passes(self, vectorise: bool) -> binding.PassBuilder:
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = vectorise, False
        # Most loops are over a few dimensions, or have long bodies. Unrolling gains them nothing.
        options.loop_unrolling = False
        return binding.create_pass_builder(self._codegen._tm, options)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        """Put variables in registers, which shrinks the code before it is copied to its callers."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._passes(False))


class _Part(_Library):
    """LLVM code that is only ever linked into other code."""

    apart = False

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions if self.apart else ():
            if not function.is_declaration and function.linkage != "linkonce_odr":
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Program(_Library):
    """Keeps its parts to itself, so that it runs the same code whatever else has been loaded."""

    vectorise = True
    """Whether LLVM is to vectorise loops. If the long ones use vectors already, that only costs."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.is_declaration:
                # An internal one would keep its name, and other code would be bound to it.
                function.linkage = binding.Linkage.private
        builder = self._passes(self.vectorise)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class Lean(compiler.Compiler):
    """numba's pipeline, less its passes for the Python features that no kernel uses."""

    def define_pipelines(self) -> list[PassManager]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


def part(apart: bool = False, **options: object) -> Callable[[Function], Function]:
    """Return a decorator that lets compiled code call a function, under these options of numba.

    One that is kept ``apart`` is never inlined.
    """
    options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options |= {"error_model": "numpy"}
    target = registry.cpu_target

    def decorate(function: Function) -> Function:
        @cache
        def lowered(*kinds: types.Type) -> compiler.CompileResult:
            flags = target.options.parse_as_flags(compiler.Flags(), options)
            flags.no_compile = True
            contexts = target.typing_context, target.target_context
            library = _Part(target.target_context.codegen(), function.__qualname__)
            library.apart = apart
            return compiler.compile_extra(
                *contexts, function, kinds, None, flags, {}, library, Lean
            )

        def typer(*kinds: types.Type) -> Signature:
            return lowered(*map(unliteral, kinds)).signature

        def call(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence
        ) -> ir.Value:
            code = lowered(*signature.args)
            context.add_linking_libs([code.library])
            result = context.call_internal(builder, code.fndesc, signature, args)
            return imputils.impl_ret_new_ref(context, builder, signature.return_type, result)

        typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda context: typer)
        lower_builtin(function, VarArg(types.Any))(call)
        return function

    return decorate
