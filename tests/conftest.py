"""Settings and fixtures for the whole suite."""

import importlib
import logging.handlers
import math
import os
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
matplotlib.use("agg")  # with matplotlib imported, commands that run in this process also plot in it

# A first call may compile a kernel, so no example has a deadline.
settings.register_profile("cdgeo", derandomize=True, deadline=None, database=None)
settings.load_profile("cdgeo")

REPOSITORY_ROOT = Path(__file__).parents[1]


_LOG_HANDLER = logging.handlers.BufferingHandler(capacity=10**6)
logging.getLogger("cdgeo").addHandler(_LOG_HANDLER)


@pytest.fixture(autouse=True)
def logged_errors():
    """Fail a test if cdgeo logs during the test or its fixtures. It logs when verification fails."""
    yield _LOG_HANDLER.buffer
    messages = [record.getMessage() for record in _LOG_HANDLER.buffer]
    _LOG_HANDLER.buffer.clear()
    assert not messages


@pytest.fixture(scope="session")
def _inputs(tmp_path_factory):
    from tests import tiny

    directory = tmp_path_factory.mktemp("inputs")
    tiny.write_inputs(directory)
    shutil.copytree(REPOSITORY_ROOT / "data", directory / "data")
    return directory


@pytest.fixture
def workdir(_inputs, tmp_path, monkeypatch):
    """Change to a temporary directory that contains data/ and the tiny site's files."""
    shutil.copytree(_inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def short_runs():
    """Limit each LNS run to a tenth of its operations, and the `secured` objective to a few searches."""
    from cdgeo.optimization.problem import DesignProblem
    from cdgeo.optimization.search.tuning import parse_tuning

    tuning = parse_tuning({"rounds.work": 2000, "secured.attempts": 1, "secured.steps": 3})
    with pytest.MonkeyPatch.context() as patch:  # the CLI has no flag for `tuning`
        patch.setattr(
            "cdgeo.api.problem.DesignProblem", lambda **fields: DesignProblem(**fields | {"tuning": tuning})
        )
        yield


@pytest.fixture
def low_effort(short_runs, monkeypatch):
    """Force one restart, no time limit and a coarse mesh in every design and sweep."""
    from cdgeo.api.problem import build_problem, build_search_options

    def build_coarse_problem(site, settings):
        return build_problem(site, replace(settings, cell=math.sqrt(site.boundary.area.sum() / 1000)))

    def build_fast_options(settings, *args):
        return build_search_options(replace(settings, restarts=1, time_limit=None), *args)

    for module in map(importlib.import_module, ["cdgeo.api.design", "cdgeo.api.sweep.run"]):
        monkeypatch.setattr(module, "build_problem", build_coarse_problem)
        monkeypatch.setattr(module, "build_search_options", build_fast_options)
