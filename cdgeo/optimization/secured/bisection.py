"""Maximise the secured warning time within a budget, by bisection on the goal.

Each trial goal depends only on the preceding decisions, and its plans do not depend on the budget. So two
budgets evaluate the same plans until only the larger can afford one. From there the larger achieves at
least that goal, and the smaller searches only below it. The result is thus monotonic in the budget.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from cdgeo.model.costs import is_within_budget
from cdgeo.optimization.bounds.upper_bound import compute_basic_bound
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.plan_barriers import add_barrier_lines
from cdgeo.optimization.secured.planner import SecuredPlanner, make_step_options
from cdgeo.parallel.runner import SearchOptions

MIN_REPORTED_GAIN = 1.02  # score ratio above which a more expensive plan is reported


class BisectionResult(NamedTuple):
    """The best plan within a budget, and what limits it."""

    best: CandidatePlan
    next_better: CandidatePlan | None  # the cheapest evaluated plan with a higher score
    is_budget_limited: bool  # False if the next higher goals failed at any cost


class _GoalTrial:
    """A candidate plan for one goal. Its closures and then its barrier lines are computed lazily."""

    def __init__(
        self, planner: SecuredPlanner, goal: float, roads: RoadLayout | CandidatePlan, options: SearchOptions
    ) -> None:
        self.planner, self.goal, self.roads, self.options = planner, goal, roads, options
        # An upper bound on the secured score.
        self.on_road_score = planner.compute_score(roads) if isinstance(roads, RoadLayout) else roads.score
        self.min_cost = roads.cost if isinstance(roads, RoadLayout) else roads.total_cost

    def complete_plan(self, budget: float) -> CandidatePlan | None:
        """Return the plan with its barrier lines, or None if it exceeds `budget` even without them."""
        if not is_within_budget(self.min_cost, budget) or self._plan is None:
            return None
        return self._secured_plan if is_within_budget(self._plan.total_cost, budget) else None

    @cached_property
    def _plan(self) -> CandidatePlan | None:
        if isinstance(self.roads, RoadLayout):
            return self.planner.build_new_roads_plan(self.goal, self.roads, self.options)
        return self.roads

    @cached_property
    def _secured_plan(self) -> CandidatePlan:
        assert self._plan
        return add_barrier_lines(self._plan, self.goal, self.options.progress)


class _BisectionState:
    """A budget, the best plan within it, and the evaluated plans that exceed it."""

    def __init__(self, budget: float, baseline: CandidatePlan) -> None:
        self.budget, self.best, self.over_budget = budget, baseline, list[CandidatePlan]()

    def evaluate_trial(self, trial: _GoalTrial, max_score: float) -> bool:
        """Record `trial`, and return whether it meets its goal within the budget.

        A plan that scores above `max_score` is not kept, because a larger budget may never evaluate it.
        """
        if (plan := trial.complete_plan(self.budget)) is None:
            return False
        if not is_within_budget(plan.total_cost, self.budget):
            self.over_budget.append(plan)
            return False
        if plan.secured_score <= max_score:
            self.best = min(self.best, plan, key=lambda plan: plan.compute_sort_key(math.inf))
        return plan.can_secure(trial.goal)

    def is_budget_limited(self, trials: list[_GoalTrial]) -> bool:
        """Return whether any of `trials` fails only on cost, as far as is known."""
        plans = [trial.complete_plan(self.budget) for trial in trials if trial.on_road_score >= trial.goal]
        return any(plan is None or plan.can_secure(trials[0].goal) for plan in plans)


class GoalBisection:
    """Solves any number of budgets on one site, with a shared cache of trials."""

    def __init__(self, planner: SecuredPlanner) -> None:
        self.planner, self._trials_by_goal = planner, dict[float, list[_GoalTrial]]()

    def maximize_score(
        self, budget: float, baseline: CandidatePlan, options: SearchOptions
    ) -> BisectionResult:
        """Return the highest-scoring plan within `budget`, which must cover `baseline`."""
        steps, state, is_budget_limited = self.planner.tuning.steps, _BisectionState(budget, baseline), False
        low, high = self._compute_bracket(baseline.secured_score)
        defaults = self._get_default_trials(make_step_options(options, 0, steps + 1))
        below, above = list[_GoalTrial](), list[_GoalTrial]()
        visited = [(trial, math.inf) for trial in defaults]
        for step in range(1, steps + 1):
            step_options = make_step_options(options, step, steps + 1)
            if state.best.secured_score >= high or step_options.progress("", 0.0):
                break
            goal = math.sqrt(low * high)
            trials = self._get_goal_trials(goal, [*defaults[:1], *above, *below], step_options)
            visited += [(trial, high) for trial in trials]
            eligible = (trial for trial in trials if trial.on_road_score >= goal)
            if any(state.evaluate_trial(trial, high) for trial in eligible):
                low, below = goal, trials
            else:
                high, above, is_budget_limited = goal, trials, state.is_budget_limited(trials)

        # Trials that no step evaluated may still score higher, or equally at a lower cost.
        for trial, max_score in sorted(visited, key=lambda entry: -entry[0].on_road_score):
            if trial.on_road_score > state.best.secured_score and not options.progress("Searching", 1.0):
                state.evaluate_trial(trial, max_score)
        min_score = MIN_REPORTED_GAIN * state.best.secured_score
        better = [plan for plan in state.over_budget if plan.secured_score > min_score]
        next_better = min(better, key=lambda plan: plan.total_cost, default=None)
        return BisectionResult(state.best, next_better, is_budget_limited)

    def _get_default_trials(self, options: SearchOptions) -> list[_GoalTrial]:
        """Return the default design's layout with the default and with the maximum barrier line goal."""
        if math.inf not in self._trials_by_goal:
            planner, layout = self.planner, self.planner.search_default_layout(options)
            fractions = planner.tuning.usual_share, 1 / min(planner.tuning.margins)
            self._trials_by_goal[math.inf] = [
                _GoalTrial(planner, fraction * planner.compute_score(layout), layout, options)
                for fraction in fractions
                if layout
            ]
        return self._trials_by_goal[math.inf]

    def _get_goal_trials(
        self, goal: float, nearby: list[_GoalTrial], options: SearchOptions
    ) -> list[_GoalTrial]:
        """Return the trials for `goal`, cheapest first. One search is warm-started from `nearby`."""
        if goal not in self._trials_by_goal:
            planner = self.planner
            warm_starts = [trial.roads for trial in nearby if isinstance(trial.roads, RoadLayout)]
            options = replace(options, restarts=options.restarts or planner.tuning.trial_restarts)
            plans = (
                planner.build_closures_plan(goal, options),
                planner.search_layout(goal, 0, warm_starts, options),
                planner.search_layout(goal, 1, [], options),
            )
            trials = [_GoalTrial(planner, goal, roads, options) for roads in plans if roads]
            self._trials_by_goal[goal] = sorted(trials, key=lambda trial: trial.min_cost)
        return self._trials_by_goal[goal]

    def _compute_bracket(self, min_score: float) -> tuple[float, float]:
        """Return the lower and upper goal that bracket the result for any budget."""
        preprocessed, tuning = self.planner.preprocessed, self.planner.tuning
        max_score = self.planner.closures_plan.score if self.planner.closures_plan else 0.0
        if preprocessed:
            vehicle = preprocessed.problem.vehicle
            max_budget = tuning.most_budget * preprocessed.cheapest_new_layout.cost
            distance = compute_basic_bound(preprocessed, max_budget)
            max_score = max(max_score, distance * max(vehicle.speed_mps / vehicle.entry_speed_mps, 1))
        return max(min_score, max_score / tuning.span), max_score
