"""Independent runs on threads or any executor, with results that do not depend on the executor."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from cdgeo.progress import ProgressCallback, ignore_progress

POLL_INTERVAL_S = 0.1
MAX_PENDING_TASKS = 32
"""The maximum number of pending tasks on a caller's executor, whose worker count is unknown."""


@dataclass(frozen=True)
class SearchOptions:
    """The seed, limits, executor and progress callback of a search."""

    seed: int = 0
    restarts: int | None = None  # each method has its own default
    time_limit_s: float | None = None  # no limit by default
    executor: Executor | None = None  # threads by default
    progress: ProgressCallback = ignore_progress

    def compute_deadline(self) -> float:
        """Return the deadline of a search that starts now, as a `time.time()` value."""
        return time.time() + (math.inf if self.time_limit_s is None else self.time_limit_s)

    def scale_time_limit(self, fraction: float) -> SearchOptions:
        """Return these options with `time_limit_s` multiplied by `fraction`."""
        return replace(self, time_limit_s=self.time_limit_s and fraction * self.time_limit_s)


@dataclass
class StoppingCriterion:
    """A deadline and a cancellation flag. Threads share one; another process gets a copy."""

    deadline: float  # a time.time() value; infinite when the search is limited by steps
    cancelled: bool = False
    run_progress: dict[int, float] = field(default_factory=dict)  # the completed fraction of each run

    def is_met(self) -> bool:
        """Return whether runs should stop and return their current result."""
        return self.cancelled or time.time() >= self.deadline


@dataclass
class TaskRunner:
    """Runs tasks, and reports their progress on the caller's thread."""

    stopping: StoppingCriterion
    progress: ProgressCallback
    executor: Executor | None
    n_runs: float  # infinite when the deadline ends the search
    stage: str = "Searching"
    start_time: float = field(default_factory=time.time)

    def report_progress(self) -> None:
        """Call `progress` with the completed fraction, and cancel the runs if it returns True."""
        run_fraction = sum(self.stopping.run_progress.copy().values()) / self.n_runs
        time_fraction = (time.time() - self.start_time) / max(self.stopping.deadline - self.start_time, 1e-9)
        if self.progress(self.stage, min(1.0, max(run_fraction, time_fraction))):
            self.stopping.cancelled = True

    def run_tasks[T](self, tasks: Iterable[Callable[[], T]]) -> Generator[T]:
        """Yield the results of `tasks` in order. Once `stopping` is met, no more are submitted.

        Closing the generator early cancels the remaining tasks.
        """
        with ExitStack() as stack:
            executor = self.executor or stack.enter_context(ThreadPoolExecutor(count_cores()))
            max_pending = MAX_PENDING_TASKS if self.executor else 2 * count_cores()
            tasks = iter(tasks)
            futures = deque(executor.submit(task) for task in islice(tasks, max_pending))
            stack.callback(self._cancel_futures, futures)
            while futures:
                self.report_progress()
                if wait([futures[0]], POLL_INTERVAL_S).done:
                    yield futures.popleft().result()
                    if not self.stopping.is_met():
                        futures.extend(executor.submit(task) for task in islice(tasks, 1))
                elif self.stopping.cancelled and self.executor:
                    yield from (future.result() for future in list(futures) if future.done())
                    return

    def _cancel_futures(self, futures: deque[Future[Any]]) -> None:
        if futures:
            self.stopping.cancelled = True
        for future in futures:
            future.cancel()


def count_cores() -> int:
    """Return the number of CPU cores that this process may use."""
    return os.process_cpu_count() or 1
