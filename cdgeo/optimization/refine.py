"""Iterative refinement: search, measure, correct the estimate, and search again.

The road and closure searches only estimate the off-road warning time. They ignore roads that no route uses,
and that a vehicle can bypass a closure. So they may miss a goal, or spend budget on warning time that the
final plan does not have.

The road search also assumes that any side road outside a zone can be closed. Where one cannot, such as the
exit of a one-way street, a plan's on-road warning is far below that of its layout.
"""

import math
from dataclasses import replace

import numpy as np

from cdgeo.arrays import Geometries
from cdgeo.model.objective import Objective
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.retrofit.closures import close_roads
from cdgeo.optimization.retrofit.new_roads import build_plan
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions

MAX_CORRECTIONS = 2  # one for the roads and one for the closures, or two for a goal
GOAL_MARGIN = 1.01  # because the estimation error varies with the layout


def reroute_around_side_roads(
    best: CandidatePlan, preprocessed: PreprocessedProblem, options: SearchOptions
) -> tuple[CandidatePlan, PreprocessedProblem]:
    """Repeat the search while side roads that must stay open reduce the warning distance of `best`.

    Returns the best measured plan, and `preprocessed` with those roads marked as shared.
    """
    latest: CandidatePlan | None = best
    problem, tuning = best.problem, best.problem.tuning.trials
    for iteration in range(1, 1 + tuning.most_reroutes):
        if not (latest and latest.layout and preprocessed.solver):
            break
        if latest.score >= tuning.held * min(latest.layout.score, problem.objective.goal):
            break
        if options.progress("Measuring", 0.0) or not len(lines := _find_side_roads(latest, latest.layout)):
            break
        preprocessed = preprocessed.with_shared_roads(lines)
        seed = options.seed + iteration * tuning.other_seed
        retry = replace(options, seed=seed, restarts=tuning.reroute_restarts)
        layout = optimize_layout(preprocessed, problem.budget, retry, problem.objective, latest.layout)
        latest = build_plan(problem, problem.objective, preprocessed, layout, options)
        if latest and latest.is_better_than(best):
            best = latest
    return best, preprocessed


def _find_side_roads(plan: CandidatePlan, layout: RoadLayout) -> Geometries:
    """Return the existing roads at forks where the measured warning distance is below `layout.score`."""
    problem, snapped, metrics = plan.problem, plan.measured.snapped, plan.measured.metrics
    roads, min_score = snapped.network, problem.tuning.trials.held * layout.score
    forks = metrics.last_ambiguous_node[metrics.warning_distance_m / problem.target_weights < min_score]
    is_at_fork = np.isin(roads.tail, forks) | np.isin(roads.head, forks)
    is_last_leg = np.isin(np.arange(len(is_at_fork)), [edge for leg in metrics.final_paths for edge in leg])
    return np.asarray(roads.lines[is_at_fork & ~(is_last_leg | snapped.closed | roads.new)])


def refine_plan(
    best: CandidatePlan, preprocessed: PreprocessedProblem | None, options: SearchOptions
) -> CandidatePlan:
    """Repeat the search while measurement and estimate disagree. Return the best measured plan."""
    objective = best.problem.objective
    if preprocessed and best.layout:
        objective = preprocessed.cap_offroad_objective(objective)
    for _ in range(MAX_CORRECTIONS):
        if options.progress("Measuring", 0.0):
            break
        if (corrected := _correct_objective(objective, best)) == objective:
            break
        objective = corrected
        plan = _repeat_search(best, objective, preprocessed, options)
        if plan and plan.is_better_than(best):
            best = plan
    return best


def _correct_objective(objective: Objective, plan: CandidatePlan) -> Objective:
    """Return `objective` adjusted for the estimation error, or unchanged if the estimate was accurate."""
    problem, measured = plan.problem, plan.offroad_score
    estimate = plan.layout.offroad_estimate if plan.layout else 0.0
    if objective.has_goal:
        is_overestimated = objective.offroad_first and estimate >= objective.goal and not plan.is_goal_met
        if is_overestimated and measured > 0:
            return objective._replace(goal=GOAL_MARGIN * problem.objective.goal * estimate / measured)
    elif math.isinf(objective.max_offroad_score) and estimate > problem.tuning.trials.overestimate * measured:
        return Objective.from_name("both", objective.speed_ratio)._replace(max_offroad_score=measured)
    elif plan.closure_problem and problem.objective.name == "both" and "offroad" in plan.closure_reasons:
        return Objective(max_offroad_score=0.0)
    return objective


def _repeat_search(
    plan: CandidatePlan,
    objective: Objective,
    preprocessed: PreprocessedProblem | None,
    options: SearchOptions,
) -> CandidatePlan | None:
    """Warm-start from `plan` with `objective`. An on-road objective changes only the closures."""
    problem, layout = plan.problem, plan.layout
    if plan.closure_problem and objective.name == "road":
        closure_problem = replace(plan.closure_problem, objective=objective)
        return close_roads(problem, closure_problem, plan.measured.find_route_edges(), layout, options)
    assert preprocessed and layout
    if not objective.has_goal:
        options = replace(options, restarts=problem.tuning.trials.onward_restarts)
    layout = optimize_layout(preprocessed, problem.budget, options, objective, layout)
    return build_plan(problem, objective, preprocessed, layout, options)
