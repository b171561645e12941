"""Off-road warning times behind obstacles, such as barrier lines."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries
from cdgeo.assessment.offroad.delay_estimator import DelayEstimator
from cdgeo.assessment.offroad.guides import build_bypass_guides
from cdgeo.assessment.offroad.offroad_problem import HORIZON_FACTOR, AdversaryPath, OffroadProblem
from cdgeo.assessment.offroad.travel import find_fastest_path, search_travel_times
from cdgeo.assessment.offroad.travel_time_mesh import BLOCKING_DISTANCE_M, TravelTimeMesh
from cdgeo.parallel.runner import count_cores

CELL_COUNT = 700  # in the search region; lines are simplified afterwards, so few are needed
MIN_CELL_SIZE_M = 1.5  # so that some edges span a line and the area that it blocks


def is_path_blocked(path: AdversaryPath, obstacles: Geometries) -> bool:
    """Return whether any of `obstacles` blocks `path`. If none does, `path` is still the fastest."""
    return bool(shapely.dwithin(obstacles, path.line, BLOCKING_DISTANCE_M).any())


def find_secured_paths(
    problems: list[OffroadProblem], paths: list[AdversaryPath], obstacles: Geometries
) -> list[AdversaryPath]:
    """Return the fastest path to each target behind `obstacles`. `paths` are the fastest without them."""
    min_on_road_s = min(problem.road_path.time_s for problem in problems)

    def find_path(problem: OffroadProblem, path: AdversaryPath) -> AdversaryPath:
        if not (path.time_s and is_path_blocked(path, obstacles)):
            return path
        return find_fastest_path(
            problem.with_barrier_lines(obstacles), min_on_road_s or problem.road_path.time_s
        )

    with ThreadPoolExecutor(count_cores()) as executor:
        return list(executor.map(find_path, problems, paths))


def measure_min_time(
    problems: list[OffroadProblem], paths: list[AdversaryPath], obstacles: Geometries, max_time_s: float
) -> float:
    """Return the minimum warning time behind `obstacles`, up to `max_time_s`. `paths` ignore `obstacles`."""
    for problem, path in sorted(zip(problems, paths, strict=True), key=lambda pair: pair[1].time_s):
        if path.time_s < max_time_s:
            is_blocked = path.time_s and is_path_blocked(path, obstacles)
            max_time_s = measure_capped_time(problem, obstacles, max_time_s) if is_blocked else path.time_s
    return float(max_time_s)


def measure_capped_time(problem: OffroadProblem, obstacles: Geometries, horizon_s: float) -> float:
    """Return one target's warning time behind `obstacles`, capped at `horizon_s`."""
    problem = problem.with_barrier_lines(obstacles)
    times = search_travel_times(problem, horizon_s)
    path = times.trace_fastest_path() if times else None
    if path is None or path.time_s >= horizon_s:
        return horizon_s
    return min(path.time_s, find_fastest_path(problem, horizon_s, times).time_s)


def compute_cell_size(region: shapely.Geometry) -> float:
    """Return the cell size in metres of a `TravelTimeMesh` over `region`."""
    return max(math.sqrt(region.area / CELL_COUNT), MIN_CELL_SIZE_M)


def build_delay_estimator(problem: OffroadProblem, obstacles: Geometries, time_s: float) -> DelayEstimator:
    """Return an estimator of the arrival time for subsets of `obstacles`, up to a little over `time_s`."""
    region = problem.compute_search_region(HORIZON_FACTOR * time_s)
    cell_size_m, near = compute_cell_size(region), obstacles[shapely.intersects(obstacles, region)]
    guides = build_bypass_guides(shapely.get_parts(near[shapely.length(near) > 0]), cell_size_m)
    mesh = TravelTimeMesh(problem, shapely.Polygon(), region, cell_size_m, guides)
    return DelayEstimator(mesh, HORIZON_FACTOR * time_s)


def find_exposed_perimeter(
    problems: list[OffroadProblem], obstacles: Geometries, outline: shapely.Geometry, times_s: Floats
) -> Geometries:
    """Return the segments of `outline` from which a vehicle reaches a target in less than its `times_s`."""
    pieces = []
    for problem, time_s in zip(problems, times_s, strict=True):
        if time_s and problem.compute_search_region(time_s).intersects(outline):
            times = search_travel_times(problem.with_barrier_lines(obstacles), time_s)
            pieces += list(times.find_exposed_boundary(outline, time_s)) if times else []
    # The targets' pieces coincide only up to rounding, so the segments are cut from `outline`.
    buffers = shapely.buffer(np.array(pieces, object), 0.01, cap_style="square")
    segments = shapely.get_parts(shapely.line_merge(outline.intersection(shapely.union_all(buffers))))
    return np.asarray(segments[shapely.length(segments) > 0.1])
