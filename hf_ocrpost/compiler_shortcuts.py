"""Spares numba work that does not change the compiled code. This relies on its private parts."""

from collections.abc import Callable
from typing import Any, ClassVar

from numba import types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import infer_global


def compile_kernel(options: dict[str, Any], function: Callable[..., Any]) -> Any:
    """For a function that allocates no arrays."""
    options = options | {"nopython": True, "no_rewrites": True}
    return registry.CPUDispatcher(function, {}, options, pipeline_class=_KernelCompiler)


def register_subroutine(options: dict[str, Any], function: Callable[..., Any]) -> Callable[..., Any]:
    options = options | {"nopython": True, "no_rewrites": True}
    # The function keeps its dispatcher alive, since the type has only a weak reference.
    dispatcher = vars(function)["dispatcher"] = _Subroutine(function, {}, options, pipeline_class=_SubroutineCompiler)
    infer_global(function, types.Dispatcher(dispatcher))
    return function


class _Subroutine(registry.CPUDispatcher):
    """Takes every signed integer as int64, where numba would compile again for each size and each constant."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        plain = map(types.unliteral, arguments)
        return super().get_call_template([types.int64 if t in types.signed_domain else t for t in plain], keywords)


class _CachedTyping:
    """A typing context that resolves each operator once for the same operands, and not thousands of times."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", function), "__module__", None) != "_operator":
            return self._context.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in self._signatures:
            self._signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._signatures[key]


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                manager, builder = self._codegen._function_pass_manager(opt=1)
                manager.run(function, builder)

    def _optimize_final_module(self) -> None:
        # LLVM can then drop the arguments that a subroutine does not use, and the subroutines that it has inlined.
        # With internal linkage they would keep their names, and the loader would give them to other compiled code.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "private"
        manager, builder = self._codegen._module_pass_manager(opt=2)
        manager.run(self._final_module, builder)


class _SubroutineLibrary(_KernelLibrary):
    """A kernel optimizes and emits its own copy of each subroutine, so doing that beforehand is wasted."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _KernelCompiler(compiler.Compiler):
    library_class = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.typingctx = _CachedTyping(self.state.typingctx)
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _SubroutineCompiler(_KernelCompiler):
    library_class = _SubroutineLibrary
