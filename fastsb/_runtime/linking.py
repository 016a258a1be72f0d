"""Compiling each function once.

Numba optimises a function twice and turns it into machine code, and does all that again within each of its callers.
Kernels call each other five deep, so that was most of a first run. Here a function is optimised once, with only its
`inlined` callees, and just the kernels that Python calls get machine code.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_OVERRIDDEN = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")
_IDLE_PASSES = ("inline_closure_likes", "inline_overloads", "nopython_rewrites")  # for what no kernel has


class _KernelLibrary(JITCodeLibrary):
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._callees: dict[int, Any] = {}

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _KernelLibrary) and not isinstance(library, _InlinedLibrary):
            self._callees[id(library)] = library
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=1)  # kernels are vectorised by construction
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)
        self._link_callees()

    def _link_callees(self) -> None:
        for library in self._callees.values():
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)


class _NoEngine:
    """A function without machine code has no place for its environment, and needs none."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        pass


class _HelperLibrary(_KernelLibrary):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _InlinedLibrary(_HelperLibrary):
    pass


def _pipeline(library_class: type[_KernelLibrary]) -> Any:
    class Pipeline(Compiler):
        def define_pipelines(self) -> Any:
            managers = super().define_pipelines()
            for manager in managers:
                manager.passes[:] = [step for step in manager.passes if step[0].name() not in _IDLE_PASSES]
                manager.finalize()
            return managers

        def compile_extra(self, function: Any) -> Any:
            self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            was_collecting = gc.isenabled()
            gc.disable()  # the compiler's many small objects set it off again and again, and few are garbage yet
            try:
                return super().compile_extra(function)
            finally:
                if was_collecting:
                    gc.enable()

    return Pipeline if all(hasattr(JITCodeLibrary, name) for name in _OVERRIDDEN) else Compiler


KERNEL, HELPER, INLINED = map(_pipeline, (_KernelLibrary, _HelperLibrary, _InlinedLibrary))
