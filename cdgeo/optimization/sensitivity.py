"""Sensitivity analysis. A limiting constraint is reported only from a trial or a binding upper bound."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdgeo.model.advice import BindingConstraint
from cdgeo.model.objective import ON_ROAD_OBJECTIVE, Objective
from cdgeo.optimization.bounds.upper_bound import compute_basic_bound
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout, trace_route
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.retrofit.new_roads import build_plan
from cdgeo.optimization.rules import scale_rule
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.parallel.runner import SearchOptions

STAGE = "Trying what would help"
MIN_REPORTED_GAIN = 1.08  # score ratio; a smaller gain may be random variation and not reproducible
MIN_TRADEOFF_GAIN = 1.02  # score ratio; a smaller gain without the off-road objective shows no trade-off
BINDING_RATIO = 0.99  # score over bound at which a constraint is proved binding, though no gain is proved
NEAR_BINDING_RATIO = 0.95  # value over limit at which a constraint may be binding
MIN_BUDGET_UTILIZATION = 0.8  # cost over budget below which the budget is not the limiting constraint
# Score over upper bound below which each rule is tried, even if the combined trial fails.
LARGE_GAP_RATIO = 0.5
TIME_LIMIT_FRACTION = 0.15  # of the time limit, for all trials together
RELAXATION_FACTOR = 1.3  # multiplies the budget or the detour limit in a trial
# Per relaxation: its cause, and the factors that multiply its rules in a trial.
RULE_RELAXATIONS = (
    ("grade", {"max_grade": 1.5}),
    ("target", {"standoff": 0.5}),
    ("target", {"separation": 0.5}),
    ("junctions", {"junction_angle": 0.5, "junction_spacing": 0.5}),
    ("winding", {"max_winding": 1.5}),
    ("radius", {"min_radius": 0.5}),
)


class _RelaxedConstraint(NamedTuple):
    cause: str
    rule_factors: dict[str, float]  # multiplier per rule name
    budget_factor: float = 1.0

    def scale_budget(self, budget: float) -> float:
        """Return `budget` times `budget_factor`, rounded to 3 significant digits if it is relaxed."""
        return float(f"{self.budget_factor * budget:.3g}") if self.budget_factor > 1 else budget


def find_binding_constraint(
    best: CandidatePlan,
    new_roads_plan: CandidatePlan | None,
    preprocessed: PreprocessedProblem | None,
    upper_bound: float,
    options: SearchOptions,
) -> BindingConstraint | None:
    """Return the constraint that limits `best`, or None if `best` meets its goal."""
    if best.is_goal_met or options.progress(STAGE, 0.0):
        return None
    problem, constraint = best.problem, None
    # Trials are uninformative on a layout that scores less than closures alone.
    layout = new_roads_plan and new_roads_plan.layout
    if preprocessed and layout and (best is new_roads_plan or layout.score >= best.score):
        objective = ON_ROAD_OBJECTIVE if problem.objective.has_goal else problem.objective
        constraint = analyze_sensitivity(preprocessed, layout, best, upper_bound, objective, options)
    if best is new_roads_plan or (constraint and constraint.trial_values):
        return constraint
    return _analyze_closures_plan(best, options)


def analyze_sensitivity(
    preprocessed: PreprocessedProblem,
    layout: RoadLayout,
    best: CandidatePlan,
    upper_bound: float,
    objective: Objective,
    options: SearchOptions,
) -> BindingConstraint:
    """Find the constraint that limits `best`, by trials that are warm-started from `layout`."""
    target_name, budget = best.critical_target, best.problem.budget
    if preprocessed.solver is None:
        if layout.score > 0 and layout.cost >= NEAR_BINDING_RATIO * budget:
            return BindingConstraint("budget", None, "baseline_method")
        return BindingConstraint("target", target_name, "baseline_method")

    analysis = _SensitivityAnalysis(preprocessed, layout, best, options)
    aim_road_gain = None
    if objective.name != "road" and MIN_TRADEOFF_GAIN * layout.score < upper_bound:
        gain = analysis.compute_gain(analysis.run_trial(budget, {}, ON_ROAD_OBJECTIVE))
        if gain > MIN_TRADEOFF_GAIN:
            aim_road_gain = gain - 1
        if gain >= MIN_REPORTED_GAIN:
            return BindingConstraint("offroad", None, None, {"aim": "road"}, aim_road_gain, aim_road_gain)
    control: RoadLayout | None = None
    for relaxation in _generate_relaxations(analysis, upper_bound, objective):
        rules = analysis.scale_rules(relaxation.rule_factors)
        trial_budget = relaxation.scale_budget(budget)
        trial_layout = analysis.run_trial(trial_budget, rules, objective, MIN_REPORTED_GAIN)
        if (gain := analysis.compute_gain(trial_layout)) < MIN_REPORTED_GAIN:
            continue
        # Unless the score exceeds `upper_bound`, an unrelaxed control trial might reach it too.
        if control is None and trial_layout.score <= upper_bound:
            control = analysis.run_trial(budget, {}, objective)
        if control and trial_layout.score < MIN_REPORTED_GAIN * control.score:
            if (gain := analysis.compute_gain(control)) < MIN_REPORTED_GAIN:
                continue
            restarts = options.restarts or preprocessed.solver.data.tuning.rounds.restarts
            return BindingConstraint("search", None, "control_trial", {"restarts": 4 * restarts}, gain - 1)
        trial_values = ({"budget": trial_budget} if trial_budget > budget else {}) | rules
        return BindingConstraint(
            relaxation.cause, target_name if rules else None, "trial", trial_values, gain - 1, aim_road_gain
        )
    # The detour limit or the budget is binding if the score reaches the bound that it alone sets.
    if layout.score >= BINDING_RATIO * compute_basic_bound(preprocessed, math.inf):
        return BindingConstraint("detour", target_name, "detour_bound", aim_road_gain=aim_road_gain)
    if layout.score >= BINDING_RATIO * compute_basic_bound(preprocessed.with_rules(max_detour=None), budget):
        return BindingConstraint("budget", None, "budget_bound", aim_road_gain=aim_road_gain)
    if aim_road_gain:
        return BindingConstraint("offroad", aim_road_gain=aim_road_gain)
    return BindingConstraint("none", target_name, "trials_stopped" if analysis.is_stopped() else None)


def _analyze_closures_plan(plan: CandidatePlan, options: SearchOptions) -> BindingConstraint:
    """Return the constraint that limits `plan`, which contains only closures."""
    assert plan.closure_problem
    problem, graph = plan.problem, plan.closure_problem.graph
    if problem.rules.max_detour:
        relaxed = replace(plan.closure_problem, graph=graph._replace(max_route_m=2 * graph.max_route_m))
        trial_options = options.scale_time_limit(TIME_LIMIT_FRACTION)
        closed = relaxed.select_closures(plan.measured.find_route_edges(), trial_options)
        score, _ = relaxed.compute_scores(closed)
        if score > MIN_REPORTED_GAIN * plan.score + 1:
            trial_values = {"max_detour": 2 * problem.rules.max_detour}
            gain = score / max(plan.score, 1.0) - 1
            return BindingConstraint("detour", None, "closures_trial", trial_values, gain)
    evidence = "no_closure_or_road" if problem.allow_new_roads else "no_closure"
    return BindingConstraint("target", plan.critical_target, evidence)


def _generate_relaxations(
    analysis: _SensitivityAnalysis, upper_bound: float, objective: Objective
) -> Iterator[_RelaxedConstraint]:
    """Yield the constraints to relax, in decreasing order of likelihood."""
    preprocessed, layout, budget = analysis.preprocessed, analysis.layout, analysis.problem.budget
    rules, target_weights = layout.rules, preprocessed.problem.target_weights
    is_critical = NEAR_BINDING_RATIO * layout.warning_distance_m / target_weights <= layout.score
    length = preprocessed.problem.terrain.measure_lines(layout.lines).length
    route_m = np.array([length[trace_route(layout.lines, end)].sum() for end in layout.targets[is_critical]])
    binding_detour = NEAR_BINDING_RATIO * (rules.max_detour or math.inf)
    is_at_limit = any(route_m >= binding_detour * preprocessed.shortest_route_m[is_critical])
    min_score = MIN_REPORTED_GAIN * layout.score
    is_budget_spent = layout.cost >= MIN_BUDGET_UTILIZATION * budget
    budget_and_detour = _RelaxedConstraint("detour", {"max_detour": RELAXATION_FACTOR}, RELAXATION_FACTOR)

    def has_gain(relaxation: _RelaxedConstraint) -> bool:
        trial_rules = analysis.scale_rules(relaxation.rule_factors)
        trial_budget = relaxation.scale_budget(budget)
        trial_layout = analysis.run_trial(trial_budget, trial_rules, objective, MIN_REPORTED_GAIN)
        return analysis.compute_gain(trial_layout) >= MIN_REPORTED_GAIN

    if is_budget_spent and min_score < compute_basic_bound(preprocessed, math.inf):
        yield _RelaxedConstraint("budget", {}, RELAXATION_FACTOR)
        # If relaxing both gains nothing, neither does relaxing the detour limit alone.
        is_at_limit = is_at_limit and has_gain(budget_and_detour)
    if is_at_limit and min_score < compute_basic_bound(preprocessed.with_rules(max_detour=None), budget):
        yield _RelaxedConstraint("detour", {"max_detour": RELAXATION_FACTOR})
    if rules.max_detour and is_budget_spent:
        yield budget_and_detour
    if min_score < max(upper_bound, compute_basic_bound(preprocessed, budget)):
        active = [
            _RelaxedConstraint(cause, active_factors)
            for cause, factors in RULE_RELAXATIONS
            if (active_factors := {rule: factor for rule, factor in factors.items() if getattr(rules, rule)})
        ]
        # One combined trial usually excludes all rules. With existing roads, `upper_bound` is loose.
        has_large_gap = layout.score < LARGE_GAP_RATIO * upper_bound and not preprocessed.mesh.existing.any()
        if not has_large_gap and len(active) > 1:
            combined_factors = {rule: factor for item in active for rule, factor in item.rule_factors.items()}
            if not has_gain(active[0]._replace(rule_factors=combined_factors)):
                return
        yield from active


class _SensitivityAnalysis:
    """Short searches warm-started from `layout`. They stop on cancellation or at `deadline`.

    A layout's score is that of the complete plan, including closures. Its gain is relative to `best`.
    """

    def __init__(
        self,
        preprocessed: PreprocessedProblem,
        layout: RoadLayout,
        best: CandidatePlan,
        options: SearchOptions,
    ) -> None:
        assert preprocessed.solver
        self.preprocessed, self.solver = preprocessed, preprocessed.solver
        self.options = options
        self.layout, self.problem = replace(layout, score=best.score), best.problem
        self.deadline = time.time() + TIME_LIMIT_FRACTION * (options.time_limit_s or math.inf)
        self.cache: dict[tuple[object, ...], RoadLayout] = {}

    def is_stopped(self, stage: str = STAGE, fraction_done: float = 0.0) -> bool:
        return bool(self.options.progress(STAGE, fraction_done)) or time.time() > self.deadline

    def run_trial(
        self,
        budget: float,
        rules: dict[str, float],
        objective: Objective,
        min_gain: float = MIN_TRADEOFF_GAIN,
    ) -> RoadLayout:
        """Return the trial's layout, or `self.layout` if the gain is below `min_gain`."""
        if (key := (budget, *rules.items(), objective, min_gain)) not in self.cache:
            self.cache[key] = (
                self.layout if self.is_stopped() else self._search_layout(budget, rules, objective, min_gain)
            )
        return self.cache[key]

    def _search_layout(
        self, budget: float, rules: dict[str, float], objective: Objective, min_gain: float
    ) -> RoadLayout:
        preprocessed = self.preprocessed.with_rules(**rules)
        restarts, rounds = self.solver.data.tuning.trials.effort
        solver = self.solver.relax_constraints(preprocessed.rules) if rules else self.solver
        bound = compute_basic_bound(preprocessed, budget)
        search_objective = SearchObjective(budget, bound, self.preprocessed.cap_offroad_objective(objective))
        options = SearchOptions(self.options.seed, restarts, progress=self.is_stopped)
        min_score = min_gain * self.layout.score
        trial_layout = solver.find_best_layout(
            search_objective, [self.layout], options, rounds=rounds, stage=STAGE, min_score=min_score
        )
        if trial_layout is None or preprocessed.existing_network is None:
            return trial_layout or self.layout
        problem = replace(self.problem, budget=budget, rules=preprocessed.rules, objective=objective)
        plan = build_plan(problem, objective, self.preprocessed, trial_layout, options)
        return replace(trial_layout, score=plan.score) if plan else self.layout

    def scale_rules(self, factors: dict[str, float]) -> dict[str, float]:
        """Return the rule values multiplied by `factors`, rounded to 3 significant digits."""
        return {rule: scale_rule(self.layout.rules, rule, factor) for rule, factor in factors.items()}

    def compute_gain(self, trial_layout: RoadLayout) -> float:
        return trial_layout.score / max(self.layout.score, 1.0)
