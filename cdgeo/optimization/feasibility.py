"""Find an initial feasible layout, or else the rule that makes the problem infeasible."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import shapely

from cdgeo.errors import NoLayoutError, emit_warning
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.rules import format_rule_flag, is_default, replace_rules, scale_rule
from cdgeo.optimization.search.solver import MIN_COST_OBJECTIVE, Solver
from cdgeo.optimization.verify import find_violations
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site import Site
from cdgeo.site.local_grid import format_location

CHEAPEST_STAGE, RELAXATION_STAGE = "Finding the cheapest network", "Looking for the rule in the way"
# Multipliers that relax each rule. Rules are tried in this order.
RELAXATION_FACTORS = {
    "max_grade": (1.25, 1.5, 2, 2.5, 3, 4, 5, 7, 10),
    "max_winding": (1.1, 1.25, 1.5, 2, 3, 5),
    "max_detour": (1.05, 1.15, 1.3, 1.5, 2, 3, 5),
    "min_radius": (0.85, 0.7, 0.5, 0.35, 0.25, 0.1),
    "junction_spacing": (0.85, 0.7, 0.5, 0.35, 0.2, 0.1),
    "junction_angle": (0.9, 0.75, 0.6, 0.5, 0.35),
    "standoff": (0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03),
    "separation": (0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03),
}
MAX_RELAXED_GRADE = 0.15  # approximate maximum that a loaded truck climbs safely


class FeasibleSolution(NamedTuple):
    """A layout and the solver whose rules it satisfies."""

    solver: Solver
    layout: RoadLayout


class _FeasibilitySearch(NamedTuple):
    """The search options and deadline shared by all attempts."""

    options: SearchOptions
    deadline: float

    def find_solution(self, solver: Solver, attempt_index: int, stage: str) -> FeasibleSolution | None:
        """Run a short search for any feasible layout. Return None after a timeout or cancellation."""

        def report_progress(stage: str, fraction_done: float) -> bool:
            return bool(self.options.progress(stage, fraction_done)) or time.time() > self.deadline

        if report_progress(stage, 0.0):
            return None
        tuning = solver.data.tuning.trials
        seed, restarts = self.options.seed + attempt_index, tuning.cheapest_restarts[attempt_index]
        options = SearchOptions(seed, restarts, progress=report_progress)
        layout = solver.find_best_layout(
            MIN_COST_OBJECTIVE, [], options, rounds=tuning.cheapest_rounds, stage=stage
        )
        return FeasibleSolution(solver, layout) if layout else None

    def raise_if_interrupted(self) -> None:
        """Raise NoLayoutError after a timeout or cancellation, which does not show infeasibility."""
        if self.options.progress(RELAXATION_STAGE, 0.0):
            raise NoLayoutError("The search was stopped before it found a layout that satisfies the rules.")
        if time.time() > self.deadline:
            raise NoLayoutError(
                "No layout that satisfies the rules was found within --time-limit. Increase it, or omit it "
                "to identify the infeasible rule."
            )


def find_cheapest_feasible(solver: Solver, site: Site, options: SearchOptions) -> FeasibleSolution:
    """Find the cheapest feasible layout. Relax, with a warning, default rules that prevent any.

    If an explicit rule is infeasible, NoLayoutError names the rule, the location and a feasible value.
    """

    def report_without_stopping(stage: str, fraction_done: float) -> None:
        options.progress(stage, fraction_done)  # the first attempt is short, and provides a fallback layout

    solver.compile_kernels(options.progress)
    first_search = _FeasibilitySearch(replace(options, progress=report_without_stopping), math.inf)
    if solution := first_search.find_solution(solver, 0, CHEAPEST_STAGE):
        return solution
    search = _FeasibilitySearch(options, options.compute_deadline())
    if solution := search.find_solution(solver, 1, CHEAPEST_STAGE):
        return solution

    requested = solver.rules
    solution = _relax_constraints(solver, search)
    grade = solution.layout.rules.max_grade or math.inf
    is_too_steep = requested.max_grade and is_default(requested, "max_grade") and grade > MAX_RELAXED_GRADE
    if is_too_steep and (lower_grade_solution := _relax_except_grade(solver, search)):
        solution, is_too_steep = lower_grade_solution, False
    applied = solution.layout.rules
    relaxed = [name for name in RELAXATION_FACTORS if getattr(applied, name) != getattr(requested, name)]
    if not relaxed:
        return solution
    requested_flags = " and ".join(format_rule_flag(name, getattr(requested, name)) for name in relaxed)
    feasible_flags = " ".join(format_rule_flag(name, getattr(applied, name)) for name in relaxed)
    location = _describe_violation_location(solver, solution.layout, relaxed, site)
    if is_too_steep:
        raise NoLayoutError(
            f"No layout was found that satisfies the default {requested_flags}{location}, nor at "
            f"{MAX_RELAXED_GRADE:.0%}, the maximum to which that default is relaxed. "
            f"One exists with {feasible_flags}, if that grade is acceptable."
        )
    if not all(is_default(requested, name) for name in relaxed):
        raise NoLayoutError(
            f"No layout was found that satisfies {requested_flags}{location}. "
            f"One exists with {feasible_flags}."
        )
    emit_warning(
        f"No layout was found that satisfies the default {requested_flags}{location}, "
        f"so {feasible_flags} is used instead."
    )
    return solution


def _relax_except_grade(solver: Solver, search: _FeasibilitySearch) -> FeasibleSolution | None:
    """Search for a layout at `MAX_RELAXED_GRADE` by relaxing the other default rules."""
    rules = solver.rules
    active = [name for name in RELAXATION_FACTORS if getattr(rules, name)]
    other_defaults = [name for name in active if name != "max_grade" and is_default(rules, name)]
    max_grade_solver = solver.with_rules(replace_rules(rules, max_grade=MAX_RELAXED_GRADE))
    return _relax_first_group(max_grade_solver, _list_rule_groups(other_defaults), search)


def _relax_constraints(solver: Solver, search: _FeasibilitySearch) -> FeasibleSolution:
    """Disable rules, defaults first, until a layout is feasible. Then tighten each as far as possible."""
    rules = solver.rules
    active = [name for name in RELAXATION_FACTORS if getattr(rules, name)]
    defaults = [name for name in active if is_default(rules, name)]
    rule_groups = _list_rule_groups(defaults) + _list_rule_groups(active)
    if solution := _relax_first_group(solver, rule_groups, search):
        return solution
    raise NoLayoutError(
        f"No layout was found, even with every rule disabled except the width of {rules.width:g} m. "
        "A gap is only slightly wider than the road: lower --width, or use --method reattachment."
    )


def _list_rule_groups(names: list[str]) -> list[tuple[str, ...]]:
    return [(name,) for name in names] + [tuple(names)]


def _relax_first_group(
    solver: Solver, rule_groups: list[tuple[str, ...]], search: _FeasibilitySearch
) -> FeasibleSolution | None:
    """Relax the first of `rule_groups` whose removal makes a layout feasible."""

    def solve_with_rules(base: Solver, **values: float | None) -> FeasibleSolution | None:
        relaxed_solver = base.with_rules(replace_rules(base.rules, **values))
        return search.find_solution(relaxed_solver, 0, RELAXATION_STAGE)

    rules = solver.rules
    for names in filter(None, dict.fromkeys(rule_groups)):
        if solution := solve_with_rules(solver, **dict.fromkeys(names)):
            break
    else:
        search.raise_if_interrupted()
        return None

    for name in sorted(names, key=lambda name: is_default(rules, name)):
        requested = getattr(rules, name)
        values = [scale_rule(rules, name, factor) for factor in RELAXATION_FACTORS[name]]
        if len(names) > 1:  # this rule may not contribute to the infeasibility
            values.insert(0, requested)
        values = [value for value in values if name != "max_grade" or value <= 1]
        while values:  # bisect for the strictest feasible value
            middle = 0 if values[0] == requested else len(values) // 2
            tighter = solve_with_rules(solution.solver, **{name: values[middle]})
            solution = tighter or solution
            values = values[:middle] if tighter else values[middle + 1 :]
    return solution


def _describe_violation_location(solver: Solver, layout: RoadLayout, names: list[str], site: Site) -> str:
    """Describe where `layout` violates one of the rules `names` of `solver`."""
    context = solver.verification_context
    violations = find_violations(layout.lines, layout.existing, layout.targets, solver.rules, context)
    location = next((violation.location for violation in violations if violation.rule in names), None)
    if location is None:
        return ""
    distances = shapely.distance(site.targets.geometry.to_numpy(), location)
    preposition = "beside" if distances.min() < 10 else f"at a point {distances.min():,.0f} m from"
    name = site.targets["name"].iloc[distances.argmin()]
    return f" {preposition} target {name!r} ({format_location(location, site.crs, site.output_crs)})"
