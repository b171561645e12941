"""The decorators that compile kernels, and the routines that kernels call."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.extending import is_jitted

from cdgeo.jit.cache import enable_cache

int64 = cast(Callable[[int], int], np.int64)
"""Wraps an integer for a kernel, which would otherwise compile its callees again for each literal."""

TRUE, FALSE = cast(bool, np.True_), cast(bool, np.False_)
"""True and False for the same purpose."""

_NO_ALLOCATION_FLAGS = {"_nrt": False, "no_rewrites": True}


def kernel[F: Callable[..., Any]](function: F, **flags: bool) -> F:
    """Compile `function` on first use, cache it on disk, and release the GIL while it runs."""
    compiled = _compile_function(function, nogil=True, **flags)
    if is_jitted(compiled):
        enable_cache(compiled)
    return compiled


def lean_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays."""
    return kernel(function, **_NO_ALLOCATION_FLAGS)


def routine[F: Callable[..., Any]](function: F, forceinline: bool = False) -> F:
    """Compile a `function` that only kernels call, and that allocates nothing.

    It gets no Python wrapper and no reference counting, which shortens both the compile and each call. Its
    machine code is cached as part of the kernels that call it. `forceinline` is always passed, as numba would
    otherwise inherit it from the first caller.
    """
    return _compile_function(
        function, nogil=False, no_cpython_wrapper=True, forceinline=forceinline, **_NO_ALLOCATION_FLAGS
    )


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a routine into each of its callers. That halves the time of a loop that passes many arrays."""
    return routine(function, forceinline=True)


def macro[F: Callable[..., Any]](function: F) -> F:
    """Expand `function` in its callers before they are compiled.

    numba optimises each routine again with all its callees. Expanding the top levels saves seconds.
    """
    return cast(F, numba.njit(inline="always")(function))


def _compile_function[F: Callable[..., Any]](function: F, **flags: bool) -> F:
    return cast(F, numba.njit(error_model="numpy", no_cfunc_wrapper=True, **flags)(function))
