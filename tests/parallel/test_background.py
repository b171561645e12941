import threading
import time

import pytest

from cdgeo.parallel.background import BackgroundExecutor
from cdgeo.progress import StopLatch


def run_until_stopped(progress):
    while not progress("Working", 0.5):
        time.sleep(0.01)
    return "stopped"


def test_progress_runs_on_caller_thread_and_can_stop_task():
    reports = []
    latch = StopLatch(lambda *report: reports.append((*report, threading.current_thread())) or True)
    with BackgroundExecutor(lambda: latch.stopped) as executor:
        future = executor.submit(run_until_stopped, executor.record_progress)
        assert executor.wait_for_result(future, latch) == "stopped"
    assert set(reports) == {("Working", 0.5, threading.current_thread())}


def test_exception_in_caller_stops_task():
    executor = BackgroundExecutor(lambda: False)
    future = executor.submit(run_until_stopped, executor.record_progress)
    with pytest.raises(ZeroDivisionError), executor:
        _ = 1 / 0
    assert future.cancelled() or future.result(0) == "stopped"
