"""Render map.html and plan.png, in this process or in a worker process.

Importing folium and matplotlib takes a third of a short run, and a thread would hold the GIL throughout. A
worker process imports them on another core while the search is still running.
"""

import gc
import importlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING

from cdgeo.errors import catch_warnings_locked
from cdgeo.parallel.runner import count_cores
from cdgeo.worker_process import start_worker_process

if TYPE_CHECKING:
    from cdgeo.results.layers import PlanLayers

type Renderer = Callable[[PlanLayers, str | None], dict[str, bytes]]


def render_outputs(layers: PlanLayers, basemap: str | None) -> dict[str, bytes]:
    """Return the contents of map.html and plan.png, keyed by file name."""
    from cdgeo.export.plots.plan_figure import render_plan_png
    from cdgeo.export.webmap.page import build_map, render_map_html

    return {
        "map.html": render_map_html(build_map(layers, basemap=basemap)),
        "plan.png": render_plan_png(layers),
    }


@contextmanager
def start_render_process() -> Iterator[Renderer]:
    """Start a worker that renders one layout. On any failure, fall back to rendering in this process."""
    use_worker = "matplotlib" not in sys.modules and count_cores() > 1
    with start_worker_process(__name__) if use_worker else nullcontext() as worker:
        yield partial(_render_in_worker, worker) if worker else render_outputs


def _render_in_worker(
    worker: subprocess.Popen[bytes], layers: PlanLayers, basemap: str | None
) -> dict[str, bytes]:
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        files, caught_warnings = pickle.loads(worker.communicate(pickle.dumps((layers, basemap)))[0])
        for warning in caught_warnings:
            warnings.warn(warning, stacklevel=2)
        return dict(files)
    return render_outputs(layers, basemap)


def _run_worker() -> None:
    """Render the pickled request on stdin. If the parent dies, stdin closes and this process exits."""
    gc.disable()
    importlib.import_module("cdgeo.export.webmap.page")
    importlib.import_module("cdgeo.export.plots.plan_figure")
    with catch_warnings_locked(record=True) as caught_warnings:
        files = render_outputs(*pickle.load(sys.stdin.buffer))
    pickle.dump((files, [warning.message for warning in caught_warnings]), sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)  # skip interpreter shutdown, which would block the parent


if __name__ == "__main__":
    _run_worker()
