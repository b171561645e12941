"""Background tasks whose progress is forwarded on the caller's thread."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from cdgeo.parallel.runner import POLL_INTERVAL_S
from cdgeo.progress import ProgressCallback


class BackgroundExecutor(ThreadPoolExecutor):
    """A single-thread executor. Its tasks call `record_progress`, which stops them after `__exit__`."""

    def __init__(self, is_stopped: Callable[[], bool]) -> None:
        super().__init__(1)
        self._is_stopped, self._has_exited = is_stopped, False
        self._latest_report: tuple[str, float] | None = None

    def record_progress(self, stage: str, fraction: float) -> bool:
        """Store a task's `stage` and completed `fraction`, and return whether it should stop."""
        self._latest_report = stage, fraction
        return self._has_exited or self._is_stopped()

    def wait_for_result[T](self, future: Future[T], progress: ProgressCallback) -> T:
        """Return the result of `future`. While waiting, forward its reports to `progress`."""
        while not wait([future], POLL_INTERVAL_S).done:
            if self._latest_report:
                progress(*self._latest_report)
        return future.result()

    def __exit__(self, *_: object) -> None:
        self._has_exited = True
        self.shutdown(cancel_futures=True)
