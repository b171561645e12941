import subprocess
from types import SimpleNamespace

import pytest

from cdgeo.export import render_process as process
from tests.export.layouts import make_comb_layers


@pytest.fixture
def child_processes(monkeypatch):
    """Allow the worker to start although matplotlib is imported, and record the started processes."""
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(process, "count_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    monkeypatch.setattr(process, "sys", SimpleNamespace(modules={}))
    return started


def test_worker_process_renders_identical_png(child_processes):
    layers = make_comb_layers()
    with process.start_render_process() as renderer:
        files = renderer(layers, None)
    assert [child.returncode for child in child_processes] == [0]
    assert files["plan.png"] == process.render_outputs(layers, None)["plan.png"]


def test_rendering_falls_back_to_parent_if_worker_dies(child_processes):
    layers = make_comb_layers()
    with process.start_render_process() as renderer:
        child_processes[0].kill()
        child_processes[0].wait()
        assert renderer(layers, None)["plan.png"].startswith(b"\x89PNG")
