"""numba's disk cache, in a directory that is named by a digest of the source.

numba checks a cached kernel against its own source file only, so it would miss a change to a routine or a
constant in another file.
"""

import functools
import hashlib
import os
import pickle
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, serialize

from cdgeo.errors import emit_warning

# The import contract in pyproject.toml keeps kernels from using these, so editing them needs no compile.
_PACKAGES_ABOVE_KERNELS = {"api", "cli", "export", "qgis_plugin"}


@functools.cache
def get_cache_directory() -> Path:
    """Return the directory for the kernels of this source, these library versions and numba's settings."""
    settings = numba.config.BOUNDSCHECK, numba.config.OPT, numba.__version__, np.__version__, sys.version
    digest, package = hashlib.sha256(repr(settings).encode()), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _PACKAGES_ABOVE_KERNELS:
            digest.update(path.read_bytes())
    override = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(override, "cdgeo") if override else platformdirs.user_cache_path("cdgeo", appauthor=False)
    return root / "kernels" / digest.hexdigest()[:16]


def enable_cache(kernel: Any) -> None:
    """Cache `kernel` like numba's `cache=True`, but in `_KernelCache`, if its directory is writable."""
    with suppress(RuntimeError):
        kernel._cache = _KernelCache(kernel.py_func)


def is_cached(kernel: Any) -> bool:
    """Return whether the cache has machine code for `kernel`."""
    module_name = kernel.__module__.rpartition(".")[2]
    return any(get_cache_directory().glob(f"{module_name}.{kernel.__name__}-*.nbc"))


class _DigestLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(get_cache_directory())


class _ChecksummedFormat(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Machine code in a zlib stream, for its checksum: numba would run damaged code."""

    _locator_classes = (_DigestLocator,)

    def reduce(self, compile_result: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(compile_result)), level=0)

    def rebuild(self, target_context: Any, payload: bytes) -> Any:
        return super().rebuild(target_context, pickle.loads(zlib.decompress(payload)))


class _KernelCache(caching.Cache):  # type: ignore[misc]
    """A cache for which a damaged file or a full disk costs only a compile and a warning."""

    _impl_class = _ChecksummedFormat

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            emit_warning(f"Some compiled code in {self.cache_path} was damaged, and is being compiled again.")
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:  # it also reads the index, which may be damaged and read-only
            emit_warning(
                f"The compiled solver cannot be cached in {self.cache_path} ({error}), so it will be "
                "compiled again. Free some space, or set NUMBA_CACHE_DIR to another directory."
            )
