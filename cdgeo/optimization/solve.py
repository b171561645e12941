"""Optimize a road layout for a preprocessed problem and a budget."""

import math
from dataclasses import replace
from functools import partial

import shapely

from cdgeo.errors import NoLayoutError
from cdgeo.graph.search.methods import search_graph
from cdgeo.model.costs import Prices, is_within_budget
from cdgeo.model.objective import ON_ROAD_OBJECTIVE, Objective, evaluate_objective
from cdgeo.optimization.bounds.upper_bound import compute_basic_bound
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.preprocessing import PreprocessedProblem, convert_tree_to_layout
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.optimization.search.solver import Solver
from cdgeo.parallel.runner import SearchOptions

RETRY_STAGE = "Searching again"
# Parameters of a mesh method's search for the minimum budget that meets a goal:
GOAL_TOLERANCE = 0.01  # relative cost tolerance at which bisection stops
MAX_BUDGET_FACTOR = 4  # times the cost of the cheapest network plus the dedicated approaches


def optimize_layout(
    preprocessed: PreprocessedProblem,
    budget: float,
    options: SearchOptions,
    objective: Objective = ON_ROAD_OBJECTIVE,
    initial: RoadLayout | None = None,
) -> RoadLayout:
    """Return the layout that maximises `objective` within `budget`, or raise NoLayoutError.

    If `objective` has a goal, return the cheapest layout that meets it, or else the best found. The result is
    no worse than `initial`, a layout of the same `preprocessed`, if that is feasible.
    """
    cheapest, solver = preprocessed.min_cost_layout, preprocessed.solver
    if not is_within_budget(cheapest.cost, budget):
        raise make_budget_error(budget, cheapest.cost, preprocessed.problem.prices)
    if solver is None:
        return _optimize_on_mesh(preprocessed, budget, options, objective.goal, initial)

    objective = preprocessed.cap_offroad_objective(objective)
    required_score = objective.goal * objective.speed_ratio if objective.offroad_first else objective.goal
    estimated_score = min(compute_basic_bound(preprocessed, budget), required_score)
    search_objective = SearchObjective(budget, estimated_score, objective)
    is_two_phase = objective.has_goal and objective.name == "both"
    if is_two_phase:
        search_objective = search_objective._replace(objective=Objective(goal=objective.goal))
        options = options.scale_time_limit(0.5)
    warm_starts = [cheapest, initial] if initial else [cheapest]
    if (layout := solver.find_best_layout(search_objective, warm_starts, options)) is None:
        raise NoLayoutError(
            f"No layout was found that satisfies both the budget of {budget:,.0f} m and the road rules. "
            "Raise --budget, --max-detour or --max-winding."
        )
    if objective.has_goal and not options.time_limit_s:
        layout = _search_until_goal(solver, layout, search_objective, options)
    elif not (options.restarts or options.time_limit_s) and (
        objective.name == "road" or _is_large_retrofit(preprocessed, layout, budget)
    ):
        return _search_until_converged(solver, layout, search_objective, cheapest, options)
    if is_two_phase and layout.score >= objective.goal and not options.progress("Searching", 1.0):
        return _improve_offroad_score(solver, layout, budget, objective, options)
    return layout


def make_budget_error(budget: float, min_cost: float, prices: Prices) -> NoLayoutError:
    """Return the error for a `budget` below `min_cost`, the cost of the cheapest network."""
    price_text = f" That is {prices.format_cost(math.ceil(min_cost))}." if prices.currency else ""
    return NoLayoutError(
        f"The budget of {budget:,.0f} m is below the cheapest network found, which costs {min_cost:,.0f} m."
        f"{price_text} Use --budget {math.ceil(min_cost)}m or more; "
        f"{math.ceil(2 * min_cost)}m allows a longer warning distance."
    )


def _is_large_retrofit(preprocessed: PreprocessedProblem, layout: RoadLayout, budget: float) -> bool:
    """Return whether `layout` is a retrofit with so much new road that one search is seldom optimal."""
    new_m = shapely.length(layout.lines[~layout.existing]).sum()
    threshold_m = preprocessed.problem.tuning.trials.much_built * budget
    return bool(preprocessed.existing_network and new_m > threshold_m)


def _evaluate_layout(objective: Objective, layout: RoadLayout) -> float:
    return float(evaluate_objective(objective, layout.score, layout.offroad_estimate))


def _search_until_goal(
    solver: Solver, best: RoadLayout, search_objective: SearchObjective, options: SearchOptions
) -> RoadLayout:
    """Repeat the search from `best` while it misses its goal and the objective value improves."""
    tuning, objective = solver.data.tuning.trials, search_objective.objective
    for attempt_index in range(1, 1 + tuning.most_searches):
        if objective.is_met(best.score, best.offroad_estimate) or options.progress("Searching", 1.0):
            break
        reseeded = replace(options, seed=options.seed + attempt_index * tuning.other_seed)
        previous_value = _evaluate_layout(objective, best)
        best = solver.find_best_layout(search_objective, [best], reseeded, stage=RETRY_STAGE) or best
        if _evaluate_layout(objective, best) < tuning.worth_gain * previous_value:
            break
    return best


def _search_until_converged(
    solver: Solver,
    best: RoadLayout,
    search_objective: SearchObjective,
    initial: RoadLayout,
    options: SearchOptions,
) -> RoadLayout:
    """Repeat the search until `best` is near the bound, or an independent search is near `best`.

    One search can end far from the optimum, as can all that start from one good layout. So each starts only
    from `initial`. If `best` is still far from the bound, a final search is warm-started from it.
    """
    tuning, second_best_score = solver.data.tuning.trials, 0.0
    converged_score = tuning.settled * search_objective.estimated_score
    for attempt_index in range(1, tuning.most_searches):
        # With existing roads, two searches often agree on a layout that is far from optimal.
        is_confirmed = second_best_score >= tuning.settled * best.score and not solver.data.has_existing_roads
        if best.score >= converged_score or is_confirmed or options.progress("Searching", 1.0):
            break
        reseeded = replace(options, seed=options.seed + attempt_index * tuning.other_seed)
        candidate = solver.find_best_layout(search_objective, [initial], reseeded, stage=RETRY_STAGE) or best
        second_best_score = max(second_best_score, min(best.score, candidate.score))
        best = max(best, candidate, key=partial(_evaluate_layout, search_objective.objective))
    if best.score >= converged_score or options.progress("Searching", 1.0):
        return best
    min_score = (1 + solver.data.tuning.tidy.worth) * best.score
    refined = solver.find_best_layout(
        search_objective, [best], options, rounds=tuning.onward_rounds, stage="Refining", min_score=min_score
    )
    return refined or best


def _improve_offroad_score(
    solver: Solver, cheapest: RoadLayout, budget: float, objective: Objective, options: SearchOptions
) -> RoadLayout:
    """Spend slightly more than `cheapest`, which meets the goal, if that improves the off-road score."""
    tuning = solver.data.tuning.trials
    budget = min(tuning.spare_road * cheapest.cost, budget)
    offroad_objective = Objective.from_name("offroad", objective.speed_ratio)._replace(
        max_offroad_score=objective.max_offroad_score
    )
    search_objective = SearchObjective(
        budget, estimated_score=objective.goal, objective=offroad_objective, min_score=objective.goal
    )
    candidate = solver.find_best_layout(
        search_objective, [cheapest], options, stage="Seeking off-road warning"
    )
    if not candidate:
        return cheapest
    min_estimate = tuning.worth_gain * solver.estimate_offroad_score(cheapest, search_objective)
    return candidate if candidate.offroad_estimate > min_estimate else cheapest


def _optimize_on_mesh(
    preprocessed: PreprocessedProblem,
    budget: float,
    options: SearchOptions,
    goal: float,
    initial: RoadLayout | None,
) -> RoadLayout:
    """Run one of the paper's methods: once, or for a finite `goal`, by budget doubling and bisection."""

    def solve_at_budget(trial_budget: float) -> RoadLayout:
        assert preprocessed.graph_problem
        result = search_graph(preprocessed.graph_problem, trial_budget, preprocessed.problem.method, options)
        return convert_tree_to_layout(preprocessed.mesh, result.tree, preprocessed.rules)

    if math.isinf(goal):
        layout = solve_at_budget(budget)
        if initial and is_within_budget(initial.cost, budget) and initial.score > layout.score:
            return initial
        return layout
    candidates = [preprocessed.min_cost_layout]
    low, high = preprocessed.min_cost_layout.cost, math.inf
    max_budget = min(budget, MAX_BUDGET_FACTOR * (low + goal * preprocessed.problem.target_weights.sum()))
    while low < max_budget and high > low * (1 + GOAL_TOLERANCE) and candidates[0].score < goal:
        trial_budget = min(2 * low + 1, max_budget) if math.isinf(high) else (low + high) / 2
        candidates.append(solve_at_budget(trial_budget))
        if candidates[-1].score >= goal:
            high = candidates[-1].cost
        else:
            low = trial_budget
    return min(candidates, key=lambda layout: (-min(layout.score, goal), layout.cost))
