"""The decorators that compile loops with Numba, set up for a short first wait.

A *kernel* is called from Python and cached on disk. A *helper* is called only by kernels and other
helpers, and an *inline* one is always written into its caller.
"""

import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

from bayescred.numerics.running.code_cache import checked_caches

type Record = Any  # a NumPy record, whose fields Numba reads as attributes

_HELPER_FILES = ("compiling.py", "vector_math.py", "quadrature.py", "roots.py")
# `_Unoptimised` leans on Numba's internals. Under a release that it has not been tested with,
# helpers compile in the ordinary way, which is slower and gives the same results.
_TESTED_RELEASES = ((0, 68),)


class _Unoptimised(JITCodeLibrary):
    """A helper's code, left for the kernel to optimise. Numba would optimise it and make machine
    code of it, and then do both again for every caller up the chain."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # takes the copy that callers will use
        for function in self.get_defined_functions():
            function.linkage = "available_externally"  # so LLVM makes no machine code of it
        super()._finalize_final_module()


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        """Compiling makes millions of objects, and each collection would visit all of PyMC's."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        if numba.version_info.short in _TESTED_RELEASES:
            self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


# No reassociation: exp's range reduction depends on the order of its sums. Reference counting
# is off because kernels allocate nothing, and it would block vectorisation.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
helper = numba.njit(pipeline_class=_HelperCompiler, **_UNWRAPPED, **_OPTIONS)
inline = numba.njit(pipeline_class=_HelperCompiler, forceinline=True, **_UNWRAPPED, **_OPTIONS)


def kernel[F: Callable[..., None]](function: F) -> F:
    """Numba watches only a function's own file, so the helpers' source goes into the name that
    the cache is filed under."""
    source = b"".join(Path(__file__).with_name(name).read_bytes() for name in _HELPER_FILES)
    function.__qualname__ += f"_{zlib.crc32(source):08x}"
    options = {"pipeline_class": _KernelCompiler, "no_cfunc_wrapper": True, **_OPTIONS}
    with checked_caches():
        return numba.njit(cache=True, **options)(function)
