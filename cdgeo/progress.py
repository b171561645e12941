"""Progress reporting and cancellation for long-running calls."""

from collections.abc import Callable

ProgressCallback = Callable[[str, float], bool | None]
"""Called on the caller's thread with the stage's name and its completed fraction, from 0 to 1.

If it returns True, the call stops and returns its best result so far.
"""


def ignore_progress(stage: str, fraction: float) -> bool:
    """Discard the progress report and never request a stop."""
    return False


class StopLatch:
    """A progress callback that returns True on every call after `progress` first returns True."""

    def __init__(self, progress: ProgressCallback) -> None:
        self._progress = progress
        self.stopped = False

    def __call__(self, stage: str, fraction: float) -> bool:
        self.stopped = bool(self._progress(stage, fraction)) or self.stopped
        return self.stopped
