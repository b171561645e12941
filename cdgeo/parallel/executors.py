"""Running searches in other processes or on a Dask cluster, with the site sent to each worker once."""

import functools
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import cdgeo
from cdgeo.errors import CdgeoError, InputError, catch_warnings_locked, emit_warning

_MIN_SHARED_BYTES = 20_000  # a smaller argument is sent with each task
_CONNECT_TIMEOUT_S = 5


@contextmanager
def share_large_arguments(executor: Executor | None) -> Iterator[Executor | None]:
    """Wrap a process pool or a Dask client so that each worker receives a large argument only once.

    Any other `executor` is yielded unchanged. `executor` is never shut down here.
    """
    if isinstance(executor, ProcessPoolExecutor):
        with (
            tempfile.TemporaryDirectory(prefix="cdgeo-") as directory,
            _translate_worker_errors(BrokenExecutor),
        ):
            yield _SharingExecutor(executor, functools.partial(_PickleFile, directory))
    elif (client := _get_dask_client(executor)) is not None:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        cluster_executor = executor if isinstance(executor, Executor) else client.get_executor(pure=False)
        with _translate_worker_errors(KilledWorker, CancelledError, CommClosedError):
            yield _SharingExecutor(cluster_executor, functools.partial(_upload_value, client))
    else:
        yield executor


@contextmanager
def connect_dask_executor(address: str) -> Iterator[Executor]:
    """Connect to a Dask scheduler, or raise InputError unless its workers have this version of cdgeo."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask. In the cdgeo source directory, run: pip install ".[cluster]"'
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check that it is running and that the "
            "address has the form tcp://HOST:8786, or omit --scheduler to use this machine."
        ) from error
    with client:
        _check_cluster(client)
        yield client.get_executor(pure=False)


class _SharingExecutor(Executor):
    """Replaces each large argument by a handle that is resolved on the worker."""

    def __init__(self, executor: Executor, send: Callable[[bytes], object]) -> None:
        self._executor, self._send = executor, send
        self._sent: dict[int, tuple[object, object]] = {}  # holds the original, so that its id is not reused

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if isinstance(fn, functools.partial):
            return self.submit(fn.func, *fn.args, *args, **fn.keywords | kwargs)
        handles = map(self._make_handle, [fn, *args, *kwargs.values()])
        return self._executor.submit(_call_function, tuple(kwargs), *handles)

    def _make_handle(self, value: object) -> object:
        if id(value) not in self._sent:
            pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
            if len(pickled) < _MIN_SHARED_BYTES:
                return _PickledValue(pickled)
            self._sent[id(value)] = value, self._send(pickled)
        return self._sent[id(value)][1]


def _call_function(keywords: tuple[str, ...], *parts: Any) -> Any:
    """Call `parts[0]` with the other `parts`, the last ones as `keywords`, which Dask might intercept."""
    function, *values = (
        part.load_value() if isinstance(part, _PickledValue | _PickleFile) else part for part in parts
    )
    n_positional = len(values) - len(keywords)
    return function(*values[:n_positional], **dict(zip(keywords, values[n_positional:], strict=True)))


class _PickledValue:
    """A small value, pickled so that Dask neither rebuilds its tuples nor imports the solver to route it."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def load_value(self) -> Any:
        return pickle.loads(self.pickled)


class _PickleFile:
    """A large argument in a private directory, which each process reads once."""

    def __init__(self, directory: str, pickled: bytes) -> None:
        handle, self.path = tempfile.mkstemp(dir=directory)
        with os.fdopen(handle, "wb") as file:
            file.write(pickled)

    def load_value(self) -> Any:
        return _load_pickle_cached(self.path)


@functools.lru_cache(maxsize=4)
def _load_pickle_cached(path: str) -> object:
    return pickle.loads(Path(path).read_bytes())


def _upload_value(client: Any, pickled: bytes) -> object:
    """Store `pickled` as a task result, which, unlike scattered data, survives the loss of workers."""
    with catch_warnings_locked():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, pickled, pure=False)


def _get_dask_client(executor: object) -> Any:
    """Return the Dask client that `executor` is or belongs to, or None."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def _check_cluster(client: Any) -> None:
    local_version = cdgeo.__version__
    versions = client.run(metadata.version, "cdgeo", on_error="return")
    if not versions:
        emit_warning("The cluster has no workers yet. The search waits for one.")
    for worker, version in versions.items():
        if version != local_version:
            installed = f"cdgeo {version}" if isinstance(version, str) else "no cdgeo"
            raise InputError(
                f"Dask worker {worker} has {installed}. Install cdgeo {local_version} on every worker."
            )
    try:
        client.run_on_scheduler(metadata.version, "cdgeo")
    except metadata.PackageNotFoundError:
        raise InputError(
            f"The Dask scheduler has no cdgeo. Install cdgeo {local_version} there too."
        ) from None


@contextmanager
def _translate_worker_errors(*error_types: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except error_types as error:
        raise CdgeoError(
            f"The search lost its workers ({str(error) or 'its tasks were cancelled'}). Check that they, and "
            "any scheduler, are running and have enough memory. Then try again."
        ) from error
