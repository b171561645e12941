"""One run of simulated annealing, in two stages.

The planning stage rebuilds key paths as near-shortest paths, and penalises each short branch by its
length deficit. It determines the forks and the topology. The growth stage then perturbs the paths
until the branches have the required length.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdgeo.graph.bounds.upper_bound import compute_padded_score
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, build_forest_from_arcs, extract_tree
from cdgeo.graph.search.annealing.energy import CONTROLS, EnergyModel
from cdgeo.graph.search.annealing.growth import INCUMBENT_METRICS, ControlLimits, Incumbent, grow_branches
from cdgeo.graph.search.annealing.ruin_recreate import make_annealing_workspace, rebuild_paths
from cdgeo.graph.search.annealing.xorshift import make_xorshift
from cdgeo.graph.search.job import SearchJob
from cdgeo.model.costs import compute_cost_limit

ParameterRange = tuple[float, float]
"""A parameter's values at the start and at the end of a stage."""


class Schedule(NamedTuple):
    """The parameter ranges of the growth stage. Temperatures are in typical arc lengths."""

    temperature: ParameterRange
    rebate: ParameterRange
    min_weight: ParameterRange  # the minimum penalty weight of a target


COOL_SCHEDULE = Schedule(temperature=(0.15, 0.06), rebate=(0.7, 0.45), min_weight=(1.2, 2.0))
"""Preserves the topology, and keeps long paths straight. Best on fine meshes."""

HOT_SCHEDULE = Schedule(temperature=(0.4, 0.12), rebate=(0.1, 0.1), min_weight=(1.4, 3.0))
"""Lets paths displace each other. Best where they are dense, and on street networks."""

PLANNING_TEMPERATURE = (0.7, 0.1)
PLANNING_WEIGHT = 0.98  # just below 1, so that a detour never lowers the energy
EPOCH_COUNT = 25  # per stage; parameters and stopping are updated between epochs
STOP_RATIO = 0.999  # the search stops at this fraction of the upper bound
LARGE_GRAPH_STOP_RATIO = 0.995  # ends planning and further runs on a large graph, where steps are slow


def run_annealing(
    job: SearchJob, run_index: int, tree: Tree, upper_bound: float, schedule: Schedule, *, with_planning: bool
) -> list[Tree]:
    """Return a list with the best tree within budget that one run finds from `tree`, or an empty list.

    `tree` may be over budget. Unless `with_planning`, the run keeps the topology and grows for longer.
    """
    if job.stopping.is_met():
        return []
    annealer = _Annealer(job, run_index, tree, upper_bound)
    if with_planning:
        annealer.plan_topology()
    annealer.run_growth_stage(schedule, step_factor=1.0 if with_planning else 2.0)
    job.stopping.run_progress[run_index] = 1.0
    size = annealer.incumbent.metrics[0].n_arcs
    trees = [extract_tree(job.problem, annealer.incumbent.arcs[:size])] if size else []
    return [best for best in trees if best.cost < annealer.cost_limit]  # by the recomputed cost


class _Annealer:
    """The state of one run."""

    def __init__(self, job: SearchJob, run_index: int, tree: Tree, upper_bound: float) -> None:
        self.problem = problem = job.problem
        self.stopping, self.run_index, self.upper_bound = job.stopping, run_index, upper_bound
        self.cost_limit = compute_cost_limit(job.budget)
        self.forest = build_forest_from_arcs(problem, tree.arcs)
        self.workspace = make_annealing_workspace(problem.graph)
        self.rng = make_xorshift(job.make_rng(run_index))
        self.incumbent = Incumbent(np.empty(problem.n_nodes, np.int32), np.zeros(1, INCUMBENT_METRICS))
        penalty_weight, controls = np.empty(len(problem.target_weights)), np.zeros(1, CONTROLS)
        self.energy = EnergyModel(problem.targets, problem.target_weights, penalty_weight, controls)
        self.controls = self.energy.controls[0]
        self.controls.typical_length = problem.typical_length
        self.controls.length_per_cost = _compute_length_per_cost(problem, tree)

    def plan_topology(self) -> None:
        """Rebuild the forest to maximise the score that the growth stage could reach."""
        problem, controls = self.problem, self.controls
        steps = 12_000 * (10 + len(problem.targets)) + (20 + len(problem.targets)) * problem.n_nodes
        epoch_steps = int(steps / EPOCH_COUNT)
        self.energy.penalty_weight[:] = PLANNING_WEIGHT
        for fraction in self._iter_epochs(0.0, 0.4):
            potential_score = self._estimate_potential_score()
            stop_ratio = STOP_RATIO if problem.is_small or fraction < 0.2 else LARGE_GRAPH_STOP_RATIO
            # A potential score far above the bound means too few free nodes, so planning continues.
            is_near_bound = stop_ratio <= potential_score / self.upper_bound <= 1 / STOP_RATIO
            if is_near_bound and self.forest.unique_distance.all():
                return
            controls.goal = min(max(controls.goal, potential_score), self.upper_bound)
            controls.temperature = problem.typical_length * _interpolate_log(PLANNING_TEMPERATURE, fraction)
            rebuild_paths(problem.graph, self.forest, self.energy, self.workspace, self.rng, 0.8, epoch_steps)

    def run_growth_stage(self, schedule: Schedule, step_factor: float) -> None:
        """Perturb the paths toward the goal, with a few rebuilds to straighten the long ones."""
        problem, forest, energy = self.problem, self.forest, self.energy
        workspace, controls = self.workspace, self.controls
        controls.goal = min(self._estimate_potential_score(), self.upper_bound)
        deficit = np.maximum(controls.goal * problem.target_weights - forest.unique_distance, 0.0).sum()
        size = min(problem.n_nodes, forest.totals[0].n_arcs + deficit / problem.typical_length)
        steps = int((step_factor * min(320_000, 5000 * size) + 250 * size) / EPOCH_COUNT)
        score_per_arc = problem.typical_length / problem.target_weights.max()  # the gain from one more arc
        goal_gap_range = (max(0.7 * controls.goal, score_per_arc), 0.3 * score_per_arc)
        energy.penalty_weight[:] = schedule.min_weight[0]
        for fraction in self._iter_epochs(0.4, 1.0):
            controls.temperature = problem.typical_length * _interpolate_log(schedule.temperature, fraction)
            controls.rebate = _interpolate_log(schedule.rebate, fraction**2)
            min_weight = _interpolate_log(schedule.min_weight, fraction**2)
            max_goal_gap = _interpolate_log(goal_gap_range, fraction)
            limits = ControlLimits(self.cost_limit, self.upper_bound, max_goal_gap, min_weight)
            grow_branches(problem.graph, forest, energy, workspace, self.rng, self.incumbent, limits, steps)
            if self.incumbent.metrics[0].score >= STOP_RATIO * self.upper_bound:
                return
            rebuild_paths(problem.graph, forest, energy, workspace, self.rng, 0.3, steps // 12)

    def _estimate_potential_score(self) -> float:
        """Return the score that the budget would allow if every short branch could be lengthened."""
        cost_per_length = 1 / self.controls.length_per_cost
        branch_costs = cost_per_length * self.forest.unique_distance
        shared_cost = self.forest.totals[0].cost - branch_costs.sum()
        cost_per_score = cost_per_length * self.problem.target_weights
        return compute_padded_score(shared_cost, branch_costs, cost_per_score, self.cost_limit)

    def _iter_epochs(self, begin: float, end: float) -> Iterator[float]:
        """Yield the completed fraction of the stage that spans fractions `begin` to `end` of the run.

        If the deadline is near, epochs are skipped, so that the cooling schedule ends by the deadline.
        """
        start_time, index = time.time(), 0
        duration_s = (self.stopping.deadline - start_time) * (end - begin) / (1 - begin)
        while index < EPOCH_COUNT and duration_s > 0 and not self.stopping.is_met():
            self.stopping.run_progress[self.run_index] = begin + (end - begin) * index / EPOCH_COUNT
            yield index / (EPOCH_COUNT - 1)
            index = max(index + 1, int(EPOCH_COUNT * (time.time() - start_time) / duration_s))


def _interpolate_log(value_range: ParameterRange, fraction: float) -> float:
    """Interpolate `value_range` at `fraction` on a logarithmic scale."""
    return float(value_range[0] * (value_range[1] / value_range[0]) ** fraction)


def _compute_length_per_cost(problem: GraphProblem, tree: Tree) -> float:
    """Return the length per unit cost along `tree`, or over the whole graph if `tree` has zero cost."""
    for arcs in (problem.graph.arcs[tree.arcs], problem.graph.arcs):
        if arcs["cost"].any() and arcs["length"].any():
            return float(arcs["length"].sum() / arcs["cost"].sum())
    return 1.0
