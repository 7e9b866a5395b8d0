"""Decorators for the loops that numba compiles on their first use, and keeps for later runs."""

import gc
import logging
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import njit, types
from numba.core import event
from numba.extending import lower_builtin, register_jitable, type_callable

from hf_ocrpost.compile_cache import KernelCache, note_source

logger = logging.getLogger(__name__)

Decorator = Callable[[Callable[..., Any]], Any]

# With any other version of numba, compiling only takes longer.
_HAS_SHORTCUTS = numba.__version__.startswith(("0.68.",))
if _HAS_SHORTCUTS:
    from hf_ocrpost.compiler_shortcuts import compile_kernel, register_subroutine


def kernel(*, allocates: bool = False, **options: Any) -> Decorator:
    """For a function that Python calls. Unless it `allocates` arrays, it is spared the counting of references."""
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    takes_shortcuts = _HAS_SHORTCUTS and not allocates

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = compile_kernel(options, function) if takes_shortcuts else njit(**options)(function)
        dispatcher._cache = KernelCache(function, needs_runtime=not takes_shortcuts)
        return dispatcher

    return decorate


def subroutine(*, inline: bool = False) -> Decorator:
    """For a function that kernels call, and that allocates no arrays. Called from Python, it is not compiled."""
    options = {
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": True,
        "_nrt": False,
        "forceinline": inline,
        "error_model": "numpy",
    }

    def decorate(function: Callable[..., Any]) -> Any:
        note_source(function.__code__.co_filename)
        return register_subroutine(options, function) if _HAS_SHORTCUTS else register_jitable(**options)(function)

    return decorate


def point_at_entry(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    """For lowering a function whose first arguments are a contiguous array and an index into its memory."""
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def prefetch(array: Any, index: int) -> None:
    """In compiled code, starts to load an entry of a contiguous array into the cache, and does not wait for it."""


@type_callable(prefetch)
def _type_prefetch(_: Any) -> Callable[..., Any]:
    return lambda array, index: types.void(array, types.int64)


@lower_builtin(prefetch, types.Array, types.int64)
def _lower_prefetch(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    entry = point_at_entry(context, builder, signature, arguments)
    address, number = builder.bitcast(entry, ir.IntType(8).as_pointer()), ir.IntType(32)
    function_type = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
    # For reading, into every level of the cache, as data.
    builder.call(function, [address, number(0), number(3), number(1)])
    return context.get_dummy_value()


def count_bits(bits: int) -> int:
    """How many of the lowest 64 bits are set. In compiled code it is one instruction."""
    return (int(bits) & (1 << 64) - 1).bit_count()


@type_callable(count_bits)
def _type_count_bits(_: Any) -> Callable[..., Any]:
    return lambda bits: types.int64(types.int64)


@lower_builtin(count_bits, types.int64)
def _lower_count_bits(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    return builder.ctpop(arguments[0])


class _Compiling(event.Listener):
    """Tells the user, and pauses the garbage collector, which would search numba's many objects again and again."""

    is_announced = False
    paused_for: Any = None

    def on_start(self, started: event.Event) -> None:
        if not started.data["dispatcher"].py_func.__module__.startswith(f"{__package__}."):
            return
        if not self.is_announced:
            self.is_announced = True
            logger.info(
                "Compiling for this machine, which takes about a quarter of a minute. Later runs start at once."
            )
        if gc.isenabled():
            self.paused_for = started.data["dispatcher"]
            gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Compiling())
