"""cdgeo does not modify the global state of the calling process, and leaves no orphan processes."""

import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import pytest

import cdgeo
from tests import tiny

WORKER_SCRIPT = """
import os, time
from cdgeo.worker_process import exit_with_parent
exit_with_parent()
print(os.getpid(), os.getcwd(), flush=True)
time.sleep(600)
"""
PARENT_SCRIPT = """
import time
from cdgeo.worker_process import start_worker_process
with start_worker_process("sleeper") as worker:
    print(worker.stdout.readline().decode(), flush=True)
    time.sleep(600)
"""


def is_running(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().rpartition(") ")[2][0] != "Z"


def test_concurrent_save_preserves_warning_filters_and_rcparams(tmp_path):
    plan = cdgeo.evaluate(tiny.build_site(with_roads=True))
    plan.save(tmp_path / "first")  # imports the libraries, which add their own filters
    initial_state = list(warnings.filters), warnings.showwarning, dict(matplotlib.rcParams)
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(plan.save, (tmp_path / name for name in "abcd")))
    assert (warnings.filters, warnings.showwarning, dict(matplotlib.rcParams)) == initial_state
    assert len({path.read_bytes() for path in tmp_path.glob("*/plan.png")}) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_worker_exits_when_parent_is_killed_and_runs_outside_working_directory(tmp_path):
    (tmp_path / "sleeper.py").write_text(WORKER_SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", PARENT_SCRIPT]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as parent:
        pid, worker_directory = parent.stdout.readline().split(maxsplit=1)
        parent.kill()
    deadline = time.monotonic() + 60
    while is_running(pid) and time.monotonic() < deadline:
        time.sleep(0.05)
    if is_running(pid):
        os.kill(int(pid), signal.SIGKILL)
        pytest.fail("The worker process is still running 60 s after its parent was killed.")
    assert not Path(worker_directory.strip()).is_relative_to(tmp_path)


def test_qgis_subprocess_exits_when_stdin_closes(workdir):
    command = [sys.executable, "-m", "cdgeo", "design", "site.geojson", "--time-limit", "1h"]
    environment = os.environ | {"CDGEO_END_WITH_INPUT": "1"}
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            next(line for line in process.stderr if line.startswith(b"Searching"))
            process.stdin.close()
            assert process.wait(60) == 1
        finally:
            process.kill()
    assert not (workdir / "site_design").exists()
