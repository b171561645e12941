"""Place barrier lines that meet each target's goal."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries
from cdgeo.assessment.offroad.delay_estimator import DelayEstimator
from cdgeo.assessment.offroad.obstacles import build_delay_estimator, is_path_blocked
from cdgeo.assessment.offroad.offroad_problem import HORIZON_FACTOR, AdversaryPath, OffroadProblem
from cdgeo.assessment.offroad.travel import find_fastest_path
from cdgeo.optimization.barrier_lines.alignment import extend_to_obstacles
from cdgeo.optimization.barrier_lines.constraints import PlacementConstraints
from cdgeo.optimization.barrier_lines.exposed_target import ExposedTarget
from cdgeo.optimization.barrier_lines.trimming import trim_barrier_lines
from cdgeo.parallel.runner import count_cores
from cdgeo.progress import ProgressCallback

PROGRESS_STAGE = "Placing barrier lines"
CUT_PROGRESS_FRACTION = 0.7  # of the run time


class UnstagedLineSet(NamedTuple):
    """Barrier lines before stages are assigned."""

    lines: Geometries
    paths: list[AdversaryPath]  # for each target, the fastest with all lines built
    goals: Floats
    estimators: dict[int, tuple[DelayEstimator, float]]  # by exposed target, with its goal on the mesh


def find_barrier_lines(
    problems: list[OffroadProblem],
    paths: list[AdversaryPath],
    goals: Floats,
    constraints: list[PlacementConstraints],
    progress: ProgressCallback,
    initial_lines: Geometries | None = None,
) -> UnstagedLineSet:
    """Find short barrier lines that meet `goals`, critical target first. `paths` are the unblocked fastest.

    They extend `initial_lines`. If `progress` requests a stop, return the lines found so far.
    """
    rows = sorted(
        (row for row, path in enumerate(paths) if path.time_s < goals[row]),
        key=lambda row: paths[row].time_s / goals[row],
    )
    exposed: dict[int, ExposedTarget] = {}
    lines = np.empty(0, object) if initial_lines is None else initial_lines
    for row in rows:
        if progress(PROGRESS_STAGE, CUT_PROGRESS_FRACTION * len(exposed) / len(rows)):
            break
        exposed[row] = ExposedTarget(problems[row], constraints, goals[row], paths[row])
        lines = exposed[row].add_barrier_lines(lines)
    if not len(lines):
        return UnstagedLineSet(lines, paths, goals, {})

    progress(PROGRESS_STAGE, CUT_PROGRESS_FRACTION)
    targets = list(exposed.values())
    for target in targets:  # lower an unmet goal to the time achieved
        target.goal_s = max(min(target.goal_s, target.path.time_s), ROUNDING_TOLERANCE)
    with ThreadPoolExecutor(count_cores()) as executor:
        target_estimators = list(
            executor.map(lambda target: build_delay_estimator(target.problem, lines, target.goal_s), targets)
        )
        estimators = [
            (estimator, target.to_mesh_time(target.goal_s))
            for estimator, target in zip(target_estimators, targets, strict=True)
        ]
        untrimmed, lines = lines, trim_barrier_lines(lines, estimators)
        list(executor.map(lambda target: target.update_fastest_path(lines), targets))
    for target in targets:
        if target.path.time_s < (min_time_s := target.goal_s - ROUNDING_TOLERANCE):
            lines = target.add_barrier_lines(target.restore_trimmed_parts(lines, untrimmed, min_time_s))
    if not len(lines):
        return UnstagedLineSet(lines, paths, goals, {})

    lines = np.array([extend_to_obstacles(line, constraints[0]) for line in lines])
    final_paths = list(paths)
    for row, path in enumerate(paths):
        if row in exposed and is_path_blocked(path, lines):
            final_paths[row] = exposed[row].path
        if is_path_blocked(final_paths[row], lines):
            horizon_s = HORIZON_FACTOR * final_paths[row].time_s
            final_paths[row] = find_fastest_path(problems[row].with_barrier_lines(lines), horizon_s)
    return UnstagedLineSet(lines, final_paths, goals, dict(zip(exposed, estimators, strict=True)))
