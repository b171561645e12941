"""Add barrier lines to an assessed plan, and warn about the goals that they miss."""

from dataclasses import replace

import numpy as np
import shapely

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries
from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.network_assessment import NetworkAssessment
from cdgeo.assessment.offroad.offroad_problem import AdversaryPath, OffroadProblem
from cdgeo.errors import emit_warning
from cdgeo.model.work_item import WorkItem, select_items
from cdgeo.network.model import is_coincident
from cdgeo.optimization.barrier_lines.constraints import build_placement_constraints
from cdgeo.optimization.barrier_lines.placement import PROGRESS_STAGE, UnstagedLineSet, find_barrier_lines
from cdgeo.optimization.barrier_lines.stages import assign_stages
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.problem import DesignProblem
from cdgeo.progress import ProgressCallback
from cdgeo.site.local_grid import format_location

MAX_GOAL_FRACTION = 0.99  # of a target's on-road warning time; more needs a line along the entire road
SHORTFALL_RATIO = 0.98  # of the goal; a target below it is named in a warning
MIN_SHORTCUT_M = 8.0  # a shortcut up to this length has no clearance for a barrier line
# The assessment's grid differs from the placement's, so it may find a slightly faster path. The lines are
# then extended for these multiples of the goal, in turn.
GOAL_MARGINS = (1.005, 1.02, 1.05)


def add_barrier_lines(candidate: CandidatePlan, goal: float, progress: ProgressCallback) -> CandidatePlan:
    """Return `candidate` with the barrier lines that raise its secured score to `goal`, or nearest to it."""
    problem, network = candidate.problem, candidate.network
    goals_s = _limit_goals(problem.vehicle.to_seconds(goal * problem.target_weights), network)
    line_set = _place_lines(
        problem, network, network.offroad_problems, network.offroad.paths, goals_s, progress
    )
    return replace(candidate, barrier_lines=line_set)


def secure_plan(
    problem: DesignProblem,
    assessment: Assessment,
    progress: ProgressCallback,
    line_set: UnstagedLineSet | None = None,
) -> tuple[Assessment, Floats]:
    """Add barrier lines to `assessment`, in stages after its own. Also return each target's goal.

    The lines are `line_set`, or else are placed for `problem.secure_goal`.
    """
    network, paths = assessment.network, assessment.secured_paths
    problems = [offroad.with_barrier_lines(assessment.obstacles) for offroad in network.offroad_problems]
    is_goal_binding = line_set is None or problem.objective.has_goal  # otherwise the budget is
    line_set = line_set or _place_lines(
        problem, network, problems, paths, _resolve_goals(problem, network), progress
    )
    goals_s = line_set.goals
    expected_s = np.minimum(goals_s, [path.time_s for path in line_set.paths]) - ROUNDING_TOLERANCE
    secured = _with_staged_lines(assessment, line_set, problems)
    for margin in GOAL_MARGINS if is_goal_binding else ():
        if not (is_short := secured.secured_s < expected_s).any() or progress(PROGRESS_STAGE, 1.0):
            break
        raised_s = np.where(is_short, np.minimum(margin * goals_s, network.on_road_s), line_set.goals)
        line_set = _place_lines(problem, network, problems, paths, raised_s, progress, line_set.lines)
        secured = _with_staged_lines(assessment, line_set, problems)
    if goals_s.any() and not progress(PROGRESS_STAGE, 1.0):
        for row in np.flatnonzero(secured.secured_s < SHORTFALL_RATIO * goals_s).tolist():
            emit_warning(_describe_shortfall(secured, row, goals_s[row]))
    return secured, goals_s


def _resolve_goals(problem: DesignProblem, network: NetworkAssessment) -> Floats:
    """Return each target's goal in seconds. Warn where `secure_goal` exceeds the on-road warning time."""
    targets = problem.site.targets
    requested_s = problem.secure_goal.to_seconds(network.on_road_s, targets["response_s"].to_numpy(float))
    if (is_too_high := requested_s > network.on_road_s + ROUNDING_TOLERANCE).any():
        emit_warning(
            f"The goal of --secure is above the on-road warning time at {is_too_high.sum()} of "
            f"{len(targets)} targets ({', '.join(map(repr, targets['name'][is_too_high][:5]))}). Barrier "
            "lines cannot increase that time, so it is used as their goal."
        )
    return _limit_goals(requested_s, network)


def _limit_goals(requested_s: Floats, network: NetworkAssessment) -> Floats:
    return np.minimum(requested_s, MAX_GOAL_FRACTION * network.on_road_s)


def _place_lines(
    problem: DesignProblem,
    network: NetworkAssessment,
    problems: list[OffroadProblem],
    paths: list[AdversaryPath],
    goals_s: Floats,
    progress: ProgressCallback,
    initial_lines: Geometries | None = None,
) -> UnstagedLineSet:
    """Return barrier lines that meet `goals_s`. `paths` are the fastest in `problems`."""
    if all(path.time_s >= goal_s for path, goal_s in zip(paths, goals_s, strict=True)):
        return UnstagedLineSet(np.empty(0, object), paths, goals_s, {})
    roads, rules = network.measured.snapped.network, problem.rules
    is_new = roads.new | is_coincident(roads.lines, problem.kept_roads)
    constraints = build_placement_constraints(
        network.site, roads, is_new, problems[0].offroad_starts, rules.width, rules.standoff
    )
    return find_barrier_lines(problems, paths, goals_s, constraints, progress, initial_lines)


def _with_staged_lines(
    assessment: Assessment, line_set: UnstagedLineSet, problems: list[OffroadProblem]
) -> Assessment:
    if not len(line_set.lines):
        return assessment
    lines, stages = assign_stages(line_set, problems, assessment.secured_paths)
    last_stage = max((item.stage for item in select_items(assessment.work_items, "obstacle")), default=0)
    return assessment.with_obstacles(
        WorkItem("barrier_line", lines[index], stage=last_stage + int(stages[index]))
        for index in np.lexsort((-shapely.length(lines), stages))
    )


def _describe_shortfall(assessment: Assessment, row: int, goal_s: float) -> str:
    """Describe the target at `row`, which misses `goal_s`, and the road where its fastest path starts."""
    site, roads, path = assessment.site, assessment.measured.snapped.network, assessment.secured_paths[row]
    origin, target = shapely.Point(path.line.coords[0]), repr(site.targets["name"].iloc[row])
    name = roads.names[shapely.distance(roads.lines, origin).argmin()]
    road = f"The road {name!r}" if name else "A road"
    cause = f"leads to {target} over ground with no feasible position for a barrier line"
    if path.line.length <= MIN_SHORTCUT_M:
        cause = f"runs too near {target} for any barrier line"
    return (
        f"{road} at {format_location(origin, site.crs, site.output_crs)} "
        f"{cause}, so that target has {path.time_s:.1f} s of its goal of {goal_s:.1f} s. "
        "Close or move that road. The other targets are secured without it."
    )
