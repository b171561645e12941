"""An interrupted command saves its partial results."""

import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from cdgeo.api.sweep.checkpoint import Checkpoint
from cdgeo.cli import app
from cdgeo.cli.terminal import Terminal
from tests.tiny import QUICK_FLAGS


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_sigint_writes_best_layout_so_far(workdir):
    command = [sys.executable, "-m", "cdgeo", "design", "site.geojson", "--cell", "20m", "--time-limit", "1h"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stderr if line.startswith("Searching"))
            process.send_signal(signal.SIGINT)
            table, messages = process.communicate(timeout=240)
        finally:
            process.kill()
    assert process.returncode == 0 and "Warning: The search was stopped early" in messages
    summary = json.loads((workdir / "site_design/summary.json").read_text())
    assert summary["stopped_early"] and summary["cost"] <= summary["budget"] and "Vault" in table


@pytest.mark.parametrize(
    ("interrupt", "exit_code", "has_results"),
    [(lambda: signal.raise_signal(signal.SIGTERM), 130, True), (lambda: sys.exit(9), 9, False)],
    ids=["terminated", "crashed"],
)
def test_rerunning_interrupted_sweep_resumes_it(workdir, short_runs, interrupt, exit_code, has_results):
    command = ["sweep", "site.geojson", *QUICK_FLAGS, "--budgets", "1.3x,2x"]
    add_layout, interrupts = Checkpoint.add_layout, [interrupt]

    def add_then_interrupt(*arguments):
        add_layout(*arguments)
        if interrupts:
            interrupts.pop()()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoint, "add_layout", add_then_interrupt)
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == exit_code
    assert (workdir / "site_sweep/sweep.csv").exists() == has_results

    resumed = CliRunner().invoke(app, command, catch_exceptions=False)
    assert resumed.exit_code == 0 and "Resuming" in resumed.stderr
    assert len(pd.read_csv(workdir / "site_sweep/sweep.csv")) == 2
    assert not [*workdir.glob("*/*.checkpoint"), *workdir.glob("site_sweep-2")]


@pytest.mark.parametrize("command", ["design", "evaluate"])
def test_sigint_during_writing_saves_complete_plan(workdir, short_runs, monkeypatch, command):
    report_progress = Terminal.report_progress

    def raise_sigint_on_write(terminal, stage, done):
        if stage == "Writing":
            signal.raise_signal(signal.SIGINT)
        return report_progress(terminal, stage, done)

    monkeypatch.setattr(Terminal, "report_progress", raise_sigint_on_write)
    options = QUICK_FLAGS if command == "design" else ["--roads", "roads.geojson"]
    assert CliRunner().invoke(app, [command, "site.geojson", *options, "-o", "out"]).exit_code == 0
    assert not json.loads((workdir / "out/summary.json").read_text()).get("stopped_early")
