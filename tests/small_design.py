"""Searches that call every kernel and are short enough to run without JIT. Prints the design's CD."""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import cdgeo
from cdgeo.assessment.offroad import travel
from cdgeo.optimization.bounds import offroad_distance, trunk
from tests import tiny

TUNING = {
    "rounds.work": 100,
    "rounds.rounds": 2,
    "rounds.extra_rounds": 1,
    "rounds.hurried_edits": 15,
    "polish.new_layout": (5, 60),
    "polish.accepted": (1, 10),
    "polish.first_spell": 3,
    "polish.spells": 2,
    "tidy.roads": 1,
    "tidy.tries": 1,
    "tidy.edits": 40,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cdgeo.CdgeoWarning)
    logging.getLogger("cdgeo").addHandler(handler := logging.Handler())
    handler.emit = lambda record: sys.exit(record.getMessage())
    # No option sets these grid sizes.
    travel.CELL_COUNT = offroad_distance.GRID_CELL_COUNT = trunk.GRID_NODE_COUNT = 250
    for method, width in (("exact", 2), ("random", 4), ("auto", 7)):
        cdgeo.graph.solve(*cdgeo.graph.random_instance(width, 2), method=method, restarts=1, time_limit=1)
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        tiny.write_inputs(Path())
        rules = cdgeo.RoadRules(standoff=10)
        plan = cdgeo.design(tiny.build_site(), rules=rules, dem="dem.tif", cell=30, restarts=1, tuning=TUNING)
        print(plan.cd)
