"""Compiling the large kernels before their first call, on two cores and with progress reports."""

import gc
import importlib
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numba
from numba.extending import is_jitted

from cdgeo.jit.cache import is_cached
from cdgeo.progress import ProgressCallback
from cdgeo.worker_process import exit_with_parent, start_worker_process

STAGE = "Compiling"

type Call = tuple[Any, tuple[Any, ...]]
"""A kernel, and arguments of the types that it is called with."""

type Signature = tuple[str, str, tuple[Any, ...]]
"""A kernel's module and name, and the types of its arguments."""


def precompile_kernels(
    local_calls: Sequence[Call], worker_calls: Sequence[Call], core_count: int, progress: ProgressCallback
) -> None:
    """Compile `local_calls` here and `worker_calls` in a worker process. Skip a list whose last is cached.

    The worker returns its kernels through the cache. Any that it does not finish are compiled here.
    """
    local_calls = local_calls if _is_uncompiled(local_calls[-1][0]) else []
    worker_calls = worker_calls if _is_uncompiled(worker_calls[-1][0]) else []
    if not (calls := [*local_calls, *worker_calls]):
        return
    is_parallel = local_calls and worker_calls and core_count > 1 and worker_calls[-1][0].stats.cache_path
    with start_worker_process(__name__) if is_parallel else nullcontext() as worker:
        if worker and worker.stdin:
            with suppress(OSError):  # the worker has died
                worker.stdin.write(pickle.dumps(list(map(_infer_signature, worker_calls))))
                worker.stdin.flush()
        for index, call in enumerate(calls):
            progress(STAGE, index / len(calls))
            if worker and index == len(local_calls):
                worker.wait()
                if not _is_uncompiled(worker_calls[-1][0]):  # the last kernel includes the others
                    break
            _compile_signature(*_infer_signature(call))
    progress(STAGE, 1.0)


def _is_uncompiled(kernel: Any) -> bool:
    return is_jitted(kernel) and not kernel.signatures and not is_cached(kernel)


def _infer_signature(call: Call) -> Signature:
    kernel, arguments = call
    return kernel.__module__, kernel.__name__, tuple(map(numba.typeof, arguments))


def _compile_signature(module: str, name: str, types: tuple[Any, ...]) -> None:
    getattr(importlib.import_module(module), name).compile(types)


if __name__ == "__main__":
    gc.set_threshold(10_000, 1000)  # numba makes millions of objects, and the old ones are slow to scan
    signatures = pickle.load(sys.stdin.buffer)
    exit_with_parent()
    for signature in signatures:
        _compile_signature(*signature)
    os._exit(0)  # unloading the libraries would keep the parent waiting
