"""The errors and the warning that cdgeo raises."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_is_suppressed = ContextVar("is_suppressed", default=False)


class CdgeoError(Exception):
    """The base class of every error that cdgeo raises intentionally."""


class InputError(CdgeoError, ValueError):
    """The input is invalid. The message names the cause and the remedy."""


class NoLayoutError(CdgeoError):
    """The input is valid, but no layout satisfies the budget or the road rules."""


class CdgeoWarning(UserWarning):
    """cdgeo repaired, moved or assumed part of the input, and continued."""


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Suppress this thread's `emit_warning` calls in the block, without changing the warning filters."""
    token = _is_suppressed.set(True)
    try:
        yield
    finally:
        _is_suppressed.reset(token)


def emit_warning(message: str) -> None:
    """Emit `message` as a `CdgeoWarning`, attributed to the first stack frame outside cdgeo."""
    if _is_suppressed.get():
        return
    warnings.warn(message, CdgeoWarning, skip_file_prefixes=(f"{Path(__file__).parent}{os.sep}",))


_FILTERS_LOCK = threading.RLock()


@contextmanager
def catch_warnings_locked(**options: Any) -> Iterator[Any]:
    """Run `warnings.catch_warnings` under a lock, as concurrent calls would not restore the filters."""
    with _FILTERS_LOCK, warnings.catch_warnings(**options) as caught:
        yield caught
