"""Find the cheapest work items that secure a given warning time.

The candidates are a closures-only plan and the results of searches that include an estimated barrier line
cost. Exact barrier lines are computed for each, and the cheapest that meets the goal is selected.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from cdgeo.errors import NoLayoutError
from cdgeo.model.objective import Objective, compute_score
from cdgeo.network.measured import measure_network
from cdgeo.optimization.barrier_lines.constraints import EXISTING_ROAD_CLEARANCE_M, compute_new_road_clearance
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.plan_barriers import add_barrier_lines
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.refine import refine_plan
from cdgeo.optimization.retrofit.closures import ExistingNetwork, close_roads
from cdgeo.optimization.retrofit.new_roads import build_initial_layout, build_plan, select_best_plan
from cdgeo.optimization.rules import replace_rules
from cdgeo.optimization.search.barrier_cost import BarrierCostModel
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.optimization.search.solver import Solver
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions

LayoutSearch = Callable[[], RoadLayout | None]
LayoutCache = Callable[[float, int, LayoutSearch], RoadLayout | None]
"""Given a goal and an attempt index, returns the cached layout, or runs the search on a cache miss."""


def search_without_cache(goal: float, attempt_index: int, search: LayoutSearch) -> RoadLayout | None:
    """Run `search`, and cache nothing."""
    return search()


def make_step_options(options: SearchOptions, step_index: int, step_count: int) -> SearchOptions:
    """Return `options` for one of `step_count` steps. Progress is `step_index` / `step_count`."""
    return replace(
        options.scale_time_limit(1 / step_count),
        progress=lambda *_: options.progress("Searching", step_index / step_count),
    )


class SecuredPlanner:
    """Generates and measures plans for one site. The result for a goal is independent of the budget."""

    def __init__(
        self,
        problem: DesignProblem,
        preprocessed: PreprocessedProblem | None,
        existing: ExistingNetwork | None,
        layout_cache: LayoutCache = search_without_cache,
    ) -> None:
        self.problem = replace(problem, budget=math.inf)
        self.preprocessed, self.closures_plan = preprocessed, existing and existing.closures_plan
        self.tuning, self._layout_cache = problem.tuning.secured, layout_cache

    def build_baseline_plan(self, budget: float, options: SearchOptions) -> CandidatePlan:
        """Return the unchanged existing roads, or else the cheapest roads to every destination."""
        new_roads_plan = unchanged_plan = None
        if closures_plan := self.closures_plan:
            problem = replace(self.problem, budget=budget)
            assert closures_plan.closure_problem
            measured = measure_network(closures_plan.closure_problem.snapped, problem.terrain)
            unchanged_plan = replace(closures_plan, problem=problem, measured=measured)
        elif self.preprocessed:
            layout = self.preprocessed.min_cost_layout
            new_roads_plan = build_plan(self.problem, Objective(goal=0.0), self.preprocessed, layout, options)
        snapped = self.preprocessed.existing_network if self.preprocessed else None
        plan = select_best_plan(self.problem, snapped, new_roads_plan, unchanged_plan)
        return add_barrier_lines(plan, 0.0, options.progress)

    def build_closures_plan(self, goal: float, options: SearchOptions) -> CandidatePlan | None:
        """Return the plan with the fewest closures whose on-road score meets `goal`, or None."""
        if (closures_plan := self.closures_plan) is None or closures_plan.score < goal:
            return None
        distance_m = self._compute_required_distance(goal, closures_plan.distance_score, closures_plan.score)
        assert closures_plan.closure_problem
        closures = replace(closures_plan.closure_problem, objective=self._make_closure_objective(distance_m))
        problem = replace(self.problem, objective=self._make_closure_objective(goal))
        plan = close_roads(problem, closures, closures_plan.measured.find_route_edges(), None, options)
        return plan if plan.score >= goal else closures_plan

    def search_layout(
        self, goal: float, attempt_index: int, warm_starts: list[RoadLayout], options: SearchOptions
    ) -> RoadLayout | None:
        """Minimise the cost of roads plus barrier lines. One run starts from the best of `warm_starts`."""
        if self.preprocessed is None:
            return None
        on_road_goal = goal * self.tuning.margins[attempt_index % len(self.tuning.margins)]
        options = replace(options, seed=options.seed + attempt_index * self.problem.tuning.trials.other_seed)
        search = partial(self._search_with_time_correction, goal, on_road_goal, warm_starts, options)
        return self._layout_cache(goal, attempt_index, search)

    def compute_score(self, layout: RoadLayout) -> float:
        """Return the on-road score of `layout` for the problem's vehicle."""
        if not (self.preprocessed and self.problem.vehicle.uses_max_acceleration):
            return layout.score
        distances = self.problem.compute_equivalent_distances(self.preprocessed.measure_layout(layout))
        return compute_score(distances, self.problem.target_weights)

    def search_default_layout(self, options: SearchOptions) -> RoadLayout | None:
        """Return the layout for the default objective and budget, which exploits the whole site."""
        if (preprocessed := self.preprocessed) is None:
            return None
        default_budget = self.tuning.usual_budget * preprocessed.cheapest_new_layout.cost
        budget = max(default_budget, preprocessed.min_cost_layout.cost)
        objective = self.problem.objective._replace(goal=math.inf)
        return self._layout_cache(0.0, 0, partial(self._try_optimize_layout, objective, budget, options))

    def build_new_roads_plan(
        self, goal: float, layout: RoadLayout, options: SearchOptions
    ) -> CandidatePlan | None:
        """Apply `layout` to the site, with the fewest closures whose on-road score meets `goal`."""
        assert self.preprocessed
        distance_m = self._compute_required_distance(goal, layout.score, self.compute_score(layout))
        problem = replace(self.problem, objective=self._make_closure_objective(goal))
        closure_objective = self._make_closure_objective(distance_m)
        return build_plan(problem, closure_objective, self.preprocessed, layout, options)

    def find_cheapest_plan(
        self, baseline: CandidatePlan, goal: float, options: SearchOptions
    ) -> CandidatePlan:
        """Return the cheapest plan found that meets `goal`, or else the one nearest to it."""
        best, attempts = baseline, self.tuning.attempts

        def can_improve(cost: float) -> bool:
            return cost < best.total_cost or not best.can_secure(goal)

        def search_plan(attempt_index: int, step_options: SearchOptions) -> CandidatePlan | None:
            warm_starts = [best.layout] if attempt_index == attempts and best.layout else []
            layout = self.search_layout(goal, attempt_index, warm_starts, step_options)
            if layout and can_improve(layout.cost):
                return self.build_new_roads_plan(goal, layout, step_options)
            return None

        generators: list[Callable[[SearchOptions], CandidatePlan | None]] = [
            partial(self.build_closures_plan, goal),
            *(partial(search_plan, attempt_index) for attempt_index in range(attempts)),
            partial(self._build_plan_for_objective, "both", goal / self.tuning.usual_share),
            partial(self._build_plan_for_objective, "offroad", goal),
            partial(search_plan, attempts),
            lambda _: None if best.can_secure(goal) else self.closures_plan,
        ]
        for step_index, generate in enumerate([] if baseline.can_secure(goal) else generators):
            step_options = make_step_options(options, step_index, len(generators))
            if step_options.progress("", 0.0):
                break
            plan = generate(step_options)
            if plan and can_improve(plan.total_cost):
                secured = add_barrier_lines(plan, goal, step_options.progress)
                best = min(best, secured, key=lambda candidate: candidate.compute_sort_key(goal))
        return best

    def _make_closure_objective(self, goal: float) -> Objective:
        """Return the closure objective: slightly above `goal` on-road, with clearance for barrier lines."""
        ratio = self.problem.vehicle.speed_ratio
        objective = Objective.from_name("both", ratio, goal * min(self.tuning.margins))
        return objective._replace(
            max_offroad_score=min(ratio * EXISTING_ROAD_CLEARANCE_M, goal), needs_clearance=True
        )

    def _compute_required_distance(self, goal: float, distance_m: float, score: float) -> float:
        """Return the distance for `goal`, on roads where `distance_m` gives `score`."""
        straight_distance = self.problem.vehicle.compute_straight_distance
        if score and self.problem.vehicle.uses_max_acceleration:
            return straight_distance(goal) * (distance_m / straight_distance(score))
        return straight_distance(goal)

    @cached_property
    def _solvers(self) -> list[Solver]:
        """A solver that reserves barrier line clearance around every target, and a fallback without."""
        assert self.preprocessed and self.preprocessed.solver
        exclusions, rules = self.problem.site.exclusions, self.preprocessed.rules
        obstacles = exclusions.geometry[~exclusions["drivable"]].to_numpy()
        solver = self.preprocessed.solver.with_shielding(obstacles)
        standoff = max(rules.standoff or 0.0, compute_new_road_clearance(rules.width))
        return [solver.relax_constraints(replace_rules(rules, standoff=standoff)), solver]

    def _search_with_time_correction(
        self, goal: float, on_road_goal: float, warm_starts: list[RoadLayout], options: SearchOptions
    ) -> RoadLayout | None:
        """Search for a distance goal. For a minimum-time vehicle, correct it from measured travel times."""
        distance_m = self.problem.vehicle.compute_straight_distance(on_road_goal)
        layouts = [self._search_for_distance(goal, distance_m, warm_starts, options)]
        for _ in range(self.tuning.corrections if self.problem.vehicle.uses_max_acceleration else 0):
            if (layout := layouts[-1]) is None:
                break
            score = self.compute_score(layout)
            if goal <= score <= self.tuning.spare_time * on_road_goal or options.progress("", 0.0):
                break
            distance_m = self._compute_required_distance(on_road_goal, layout.score, score)
            layouts.append(self._search_for_distance(goal, distance_m, [layout], options))
        latest_first = reversed([*filter(None, layouts)])
        return max(latest_first, key=lambda candidate: min(self.compute_score(candidate), goal), default=None)

    def _search_for_distance(
        self, goal: float, on_road_goal: float, warm_starts: list[RoadLayout], options: SearchOptions
    ) -> RoadLayout | None:
        assert self.preprocessed
        cost_model = BarrierCostModel(
            goal, self.problem.vehicle.speed_ratio, self.problem.prices.compute_cost(line_m=1.0)
        )
        search_objective = SearchObjective(
            math.inf, on_road_goal, Objective(goal=on_road_goal), barrier_model=cost_model
        )
        warm_starts = [self.preprocessed.min_cost_layout, *filter(None, [self._initial_layout]), *warm_starts]
        options = replace(options, restarts=options.restarts or self.tuning.restarts)
        for solver in self._solvers:
            if layout := solver.find_best_layout(search_objective, warm_starts, options):
                return replace(layout, rules=self.preprocessed.rules)
        return None

    def _build_plan_for_objective(
        self, objective_name: str, goal: float, options: SearchOptions
    ) -> CandidatePlan | None:
        """Return the plan for the objective `objective_name`, which ignores the cost of barrier lines."""
        preprocessed, vehicle = self.preprocessed, self.problem.vehicle
        objective = distance_objective = Objective.from_name(objective_name, vehicle.speed_ratio, goal)
        if preprocessed is None:
            return None
        if not objective.offroad_first:
            distance_objective = objective._replace(goal=vehicle.compute_straight_distance(goal))
        elif objective.speed_ratio * preprocessed.max_useful_clearance_m < goal:
            return None
        if (layout := self._try_optimize_layout(distance_objective, math.inf, options)) is None:
            return None
        problem = replace(self.problem, objective=objective)
        new_roads_plan = build_plan(problem, distance_objective, preprocessed, layout, options)
        return new_roads_plan and refine_plan(new_roads_plan, preprocessed, options)

    def _try_optimize_layout(
        self, objective: Objective, budget: float, options: SearchOptions
    ) -> RoadLayout | None:
        assert self.preprocessed
        try:
            return optimize_layout(self.preprocessed, budget, options, objective, self._initial_layout)
        except NoLayoutError:
            return None

    @cached_property
    def _initial_layout(self) -> RoadLayout | None:
        """The warm start for searches: the routes of the closures-only plan."""
        return build_initial_layout(self.preprocessed, self.closures_plan) if self.preprocessed else None
