"""Every script in examples/ runs to completion and prints its result."""

import runpy
from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_example_script_runs_and_prints_warning_time(script, workdir, low_effort, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert "warning" in capsys.readouterr().out
