"""Asks the processor for memory before a kernel needs it.

A fleet's states outgrow the caches, and a kernel that reads a few fields here and there waits for each in turn.
Ask for a little at a time, between other work: a processor drops the requests that it has no room for.
"""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]  # it comes with numba
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from diffusum.core.arrays import Floats, lean

_LINE_WORDS = 8
_FOR_READING, _NEAREST_CACHE, _DATA = 0, 3, 1
_intrinsic: Any = intrinsic


@lean
def prefetch(words: Floats, start: int, stop: int) -> None:
    """It changes nothing, and an index out of range does no harm."""
    for index in range(start, stop + _LINE_WORDS - 1, _LINE_WORDS):
        _prefetch_line(words, index)


def _prefetch_line(words: Floats, index: int) -> None:
    """Interpreted, as under NUMBA_DISABLE_JIT, it does nothing."""


@overload(_prefetch_line)
def _compiled_prefetch_line(words, index):  # type: ignore[no-untyped-def]
    return lambda words, index: _instruction(words, index)


@_intrinsic  # type: ignore[untyped-decorator]
def _instruction(typing_context: Any, words: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(words)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *map(cgutils.int32_t, (_FOR_READING, _NEAREST_CACHE, _DATA))])

    return types.void(words, index), generate
