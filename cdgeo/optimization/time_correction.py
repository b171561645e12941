"""Design for a minimum-time vehicle with searches that optimize only distance.

The first pass requires the distance that the vehicle covers on a straight road. Travel times on the result
are then computed. A target whose bends slow the vehicle needs less distance, and one that is reached too
early needs more. No search is rewarded for bends, so none adds artificial ones.
"""

import math
from dataclasses import replace

import numpy as np

from cdgeo.arrays import Floats, Mask
from cdgeo.errors import suppress_warnings
from cdgeo.model.objective import MIN_REQUIRED_DISTANCE_M
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.road_design import RoadDesignResult, design_roads
from cdgeo.parallel.runner import SearchOptions

MAX_GOAL_CORRECTIONS = 4  # after the first pass; two are typical
MAX_BUDGET_CORRECTIONS = 1  # a second gains less than the search's random variation
FIRST_MONOTONIC_ITERATION = 2  # from here, no target's distance is lowered until a plan meets the goal
DISTANCE_MARGIN = 1.01  # multiplies a corrected distance, because bends vary with the layout
CONVERGENCE_RTOL = 0.03  # minimum relative change of the distances that justifies another pass


def correct_for_travel_time(
    timed_problem: DesignProblem, first: RoadDesignResult, options: SearchOptions
) -> RoadDesignResult:
    """Return the best result for the vehicle of `timed_problem`, among `first` and its corrections."""
    candidates = [(first, replace(first.best, problem=timed_problem))]
    objective = timed_problem.objective
    min_distance_m = max(timed_problem.min_warning_distance_m * DISTANCE_MARGIN, MIN_REQUIRED_DISTANCE_M)
    min_distances = np.full(len(timed_problem.target_weights), min_distance_m)
    for iteration in range(MAX_GOAL_CORRECTIONS if objective.has_goal else MAX_BUDGET_CORRECTIONS):
        latest, timed_plan = candidates[-1]
        distances, misses_goal = _compute_required_distances(latest.best, timed_plan)
        if objective.has_goal:
            previous_distances = latest.best.problem.objective.goal * latest.best.problem.target_weights
            # The off-road estimate is too inaccurate to lower a distance.
            is_monotonic = iteration >= FIRST_MONOTONIC_ITERATION or objective.offroad_first
            if is_monotonic and not any(candidate.is_goal_met for _, candidate in candidates):
                achieved = _compute_achieved_distances(latest.best)
                min_distances = np.maximum(min_distances, np.minimum(previous_distances, achieved))
            min_distances = np.where(misses_goal, np.maximum(min_distances, distances), min_distances)
        problem = _apply_distance_goals(latest.best.problem, np.maximum(distances, min_distances))
        goals, previous_goals = _compute_distance_goals(problem), _compute_distance_goals(latest.best.problem)
        has_converged = np.allclose(goals, previous_goals, rtol=CONVERGENCE_RTOL)
        misses_only_time = misses_goal.any() and latest.best.is_goal_met  # the distance goals are met
        if (has_converged and not misses_only_time) or options.progress("Measuring", 0.0):
            break
        preprocessed = latest.preprocessed and latest.preprocessed.with_target_weights(problem.target_weights)
        layout = latest.new_roads_plan.layout if latest.new_roads_plan else None
        with suppress_warnings():  # the first pass already emitted these warnings
            result = design_roads(problem, preprocessed, options, layout, run_search=True)
        candidates.append((result, replace(result.best, problem=timed_problem)))
    return min(candidates, key=lambda candidate: _compute_sort_key(candidate[1]))[0]


def _compute_achieved_distances(candidate: CandidatePlan) -> Floats:
    """Return each target's warning time for the primary objective, times vehicle speed, in metres."""
    problem = candidate.problem
    if problem.objective.offroad_first:
        return problem.vehicle.to_metres(candidate.network.offroad.warning_time_s)
    return candidate.equivalent_distance_m


def _compute_required_distances(
    constant_speed_plan: CandidatePlan, timed_plan: CandidatePlan
) -> tuple[Floats, Mask]:
    """Return each target's required distance at its current curvature, and a mask of missed time goals."""
    objective, target_weights = timed_plan.problem.objective, timed_plan.problem.target_weights
    achieved = _compute_achieved_distances(timed_plan)
    required = target_weights * (objective.goal if objective.has_goal else (achieved / target_weights).min())
    misses_goal = objective.has_goal & (achieved < required)
    if not objective.offroad_first:  # speed is constant off-road, but the vehicle accelerates on a road
        to_straight_distance = np.vectorize(timed_plan.problem.vehicle.compute_straight_distance)
        required, achieved = to_straight_distance([required, achieved])
    distances = _compute_achieved_distances(constant_speed_plan)
    ratio = np.divide(distances, achieved, out=np.ones(len(achieved)), where=achieved > 0)
    return DISTANCE_MARGIN * ratio * required, misses_goal


def _apply_distance_goals(problem: DesignProblem, distances: Floats) -> DesignProblem:
    """Return `problem` with `distances` as its goals or, if it has no goal, as its target weights."""
    goal = float(distances.max()) if problem.objective.has_goal else math.inf
    return replace(
        problem, target_weights=distances / distances.max(), objective=problem.objective._replace(goal=goal)
    )


def _compute_distance_goals(problem: DesignProblem) -> Floats:
    return problem.target_weights * (problem.objective.goal if problem.objective.has_goal else 1.0)


def _compute_sort_key(timed_plan: CandidatePlan) -> tuple[bool, float]:
    """Return a best-first sort key: lowest cost if the goal is met, else highest objective value."""
    if timed_plan.is_goal_met:
        return False, timed_plan.total_cost
    return True, -timed_plan.objective_value
