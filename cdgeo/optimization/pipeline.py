"""The design pipeline: preprocessing, closures, new roads, barrier lines, bounds and sensitivity."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Geometries
from cdgeo.assessment.assess import Assessment
from cdgeo.errors import NoLayoutError
from cdgeo.model.advice import BindingConstraint
from cdgeo.model.costs import Budget, is_within_budget
from cdgeo.network.model import is_coincident
from cdgeo.network.snapping import snap_site
from cdgeo.optimization.bounds.offroad_distance import compute_offroad_bound
from cdgeo.optimization.bounds.upper_bound import compute_site_upper_bound
from cdgeo.optimization.candidate import CandidatePlan, assess_candidate
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.plan_barriers import secure_plan
from cdgeo.optimization.preprocessing import PreprocessedProblem, preprocess_problem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.retrofit.closures import ExistingNetwork, optimize_closures
from cdgeo.optimization.road_design import AUXILIARY_TIME_FRACTION, design_roads
from cdgeo.optimization.rules import select_rules
from cdgeo.optimization.secured.binding_constraint import find_secured_constraint
from cdgeo.optimization.secured.bisection import GoalBisection
from cdgeo.optimization.secured.planner import LayoutCache, SecuredPlanner, search_without_cache
from cdgeo.optimization.sensitivity import find_binding_constraint
from cdgeo.optimization.solve import make_budget_error
from cdgeo.optimization.time_correction import correct_for_travel_time
from cdgeo.parallel.background import BackgroundExecutor
from cdgeo.parallel.runner import SearchOptions
from cdgeo.progress import StopLatch


class PrecomputedSearch(NamedTuple):
    """The results that a sweep has already computed for one of its points."""

    preprocessed: PreprocessedProblem
    layout: RoadLayout | None
    offroad_bound_m: float


@dataclass(frozen=True)
class DesignResult:
    """The selected plan, with its baseline, upper bounds and limiting constraint."""

    assessment: Assessment
    goals_s: Floats  # the warning time that barrier lines were to secure for each target
    candidate: CandidatePlan  # the search's record of the same plan
    budget: float
    preprocessed: PreprocessedProblem | None  # None if new roads are not allowed
    existing_network: ExistingNetwork | None
    upper_bound: float  # on the score
    offroad_bound_m: float  # upper bound on the distance that a vehicle must cross off-road
    binding_constraint: BindingConstraint | None

    @cached_property
    def reuse_costs(self) -> Floats:
        """The allowance for each edge of `assessment` that is existing road on a route, or else NaN."""
        candidate, measured = self.candidate, self.assessment.measured
        charged_lines, roads = (
            candidate.measured.snapped.network.lines[candidate.is_charged],
            measured.snapped.network,
        )
        is_reused = ~roads.new & is_coincident(roads.lines, charged_lines)
        return np.where(is_reused, candidate.problem.reuse_cost * measured.profile.cost, np.nan)

    @property
    def baseline_lines(self) -> Geometries | None:
        """The network that the plan is compared with: the existing one, or on bare ground the cheapest."""
        if self.existing_network:
            return self.existing_network.measured.snapped.network.lines
        is_bare = self.assessment.site.roads.empty
        return self.preprocessed.cheapest_new_layout.lines if self.preprocessed and is_bare else None

    @property
    def shortest_route_m(self) -> Floats:
        """The base of each target's detour ratio. With closures only, it is the existing route."""
        if self.existing_network and not (self.preprocessed and self.candidate.layout):
            return self.existing_network.measured.metrics.route_length_m
        assert self.preprocessed
        return self.preprocessed.shortest_route_m[: len(self.assessment.site.targets)]

    @property
    def total_cost(self) -> float:
        """The cost of the work items and of the reused roads."""
        return self.assessment.cost + float(np.nansum(self.reuse_costs))


def design_site(
    problem: DesignProblem,
    budget: Budget | None,
    options: SearchOptions,
    precomputed: PrecomputedSearch | None = None,
) -> DesignResult:
    """Design a site with or without existing roads. Raise NoLayoutError if `problem` is infeasible."""
    stop_latch = StopLatch(options.progress)
    options = replace(options, progress=stop_latch)

    # Preprocess the site, which resolves the rules and the budget.
    preprocessed, layout, offroad_bound_m = precomputed or (None, None, None)
    if problem.allow_new_roads and not precomputed:
        preprocessed = preprocess_problem(problem, options)
    problem = _resolve_problem(problem, budget, preprocessed, options)
    if problem.optimizes_secured:
        return next(design_secured_plans(problem, preprocessed, [problem.budget], options))

    # Optimize roads and closures for warning distance, then correct for the vehicle's travel time.
    constant_speed_problem = replace(problem, vehicle=problem.vehicle.with_constant_speed())
    is_minimum_time = problem.vehicle.uses_max_acceleration
    first_result = result = design_roads(
        constant_speed_problem, preprocessed, options, layout, run_search=not precomputed
    )
    if is_minimum_time and not precomputed:
        result = correct_for_travel_time(problem, first_result, options)
    best = replace(result.best, problem=problem) if is_minimum_time else result.best

    # Compute barrier lines and upper bounds. The sensitivity analysis runs concurrently.
    preprocessed, existing = first_result.preprocessed, first_result.existing_network
    upper_bound = _compute_upper_bound(best, preprocessed, existing)
    search_bound = upper_bound
    if result is not first_result:
        search_bound = _compute_upper_bound(result.best, result.preprocessed, result.existing_network)
    with BackgroundExecutor(lambda: stop_latch.stopped) as background:
        trial_options = replace(options, progress=background.record_progress)
        constraint_future = None
        if not best.is_goal_met:
            arguments = result.best, result.new_roads_plan, result.preprocessed, search_bound, trial_options
            constraint_future = background.submit(find_binding_constraint, *arguments)
        secured = secure_plan(problem, assess_candidate(best), stop_latch)
        offroad_bound_m = offroad_bound_m or (
            compute_offroad_bound(preprocessed) if preprocessed else math.inf
        )
        constraint = background.wait_for_result(constraint_future, stop_latch) if constraint_future else None
    return DesignResult(
        *secured, best, problem.budget, preprocessed, existing, upper_bound, offroad_bound_m, constraint
    )


def design_secured_plans(
    problem: DesignProblem,
    preprocessed: PreprocessedProblem | None,
    budgets: list[float],
    options: SearchOptions,
    layout_cache: LayoutCache = search_without_cache,
) -> Iterator[DesignResult]:
    """Yield the best plan for each of `budgets`, or the cheapest plan that meets the goal of `problem`.

    A budget covers roads, closures and barrier lines. Raises NoLayoutError on reaching a budget that cannot
    connect every destination.
    """
    snapped = preprocessed.existing_network if preprocessed else snap_site(problem.site)
    unlimited = replace(problem, budget=math.inf, objective=problem.objective._replace(goal=math.inf))
    existing = optimize_closures(unlimited, snapped, options.scale_time_limit(AUXILIARY_TIME_FRACTION))
    planner = SecuredPlanner(problem, preprocessed, existing, layout_cache)
    offroad_bound_m = compute_offroad_bound(preprocessed) if preprocessed else math.inf
    bisection = GoalBisection(planner)
    for budget in budgets:
        best, constraint = planner.build_baseline_plan(budget, options), None
        if problem.objective.has_goal:
            best = planner.find_cheapest_plan(best, problem.objective.goal, options)
        elif is_within_budget(best.total_cost, budget):
            result = bisection.maximize_score(budget, best, options)
            best, constraint = result.best, find_secured_constraint(result)
        else:
            raise make_budget_error(budget, best.total_cost, problem.prices)
        upper_bound = _compute_upper_bound(
            replace(best, problem=replace(problem, budget=budget)), preprocessed, existing
        )
        secured = secure_plan(problem, assess_candidate(best), options.progress, best.barrier_lines)
        yield DesignResult(
            *secured, best, budget, preprocessed, existing, upper_bound, offroad_bound_m, constraint
        )


def _resolve_problem(
    problem: DesignProblem,
    budget: Budget | None,
    preprocessed: PreprocessedProblem | None,
    options: SearchOptions,
) -> DesignProblem:
    """Return `problem` with `budget` converted to metres, and with only the applicable rules."""
    budget = budget and budget.to_road_units(problem.prices)
    budget_m = budget.amount if budget else math.inf
    if budget and budget.is_multiple:
        cheapest = (preprocessed or preprocess_problem(problem, options)).cheapest_new_layout
        budget_m = budget.to_metres(cheapest.cost)
    if not is_within_budget(problem.committed_cost, budget_m):
        kept_cost_text = problem.prices.format_cost(math.ceil(problem.committed_cost))
        budget_text = problem.prices.format_cost(budget_m)
        raise NoLayoutError(
            f"The kept roads and closures cost {kept_cost_text}, which exceeds the budget of {budget_text}. "
            "Raise --budget, or keep fewer of them."
        )
    budget_m = max(budget_m - problem.committed_cost, 0.0)
    if preprocessed:
        return replace(problem, budget=budget_m, rules=preprocessed.rules)
    closure_rules = ("width", "max_detour", "standoff") if problem.method == "auto" else ("width",)
    return replace(problem, budget=budget_m, rules=select_rules(problem.rules, *closure_rules))


def _compute_upper_bound(
    best: CandidatePlan, preprocessed: PreprocessedProblem | None, existing: ExistingNetwork | None
) -> float:
    """Return the upper bound at the budget or, without existing roads, at the cost that meets the goal."""
    closures_bound = existing.upper_bound if existing else 0.0  # closures alone have a separate detour limit
    if preprocessed is None:
        return closures_bound
    uses_plan_cost = best.is_goal_met and preprocessed.existing_network is None
    budget = best.road_cost if uses_plan_cost else best.problem.budget
    return max(compute_site_upper_bound(preprocessed, budget, best.distance_score), closures_bound)
