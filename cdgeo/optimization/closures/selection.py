"""Select the edges to close: maximum objective value with the fewest closures, preserving connectivity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Mask
from cdgeo.graph.core.two_way import make_arcs
from cdgeo.model.objective import NEAR_TIE_RATIO, Objective, compute_score, evaluate_objective
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.optimization.closures.annealing import ParetoFront, anneal_closures, compute_min_scores
from cdgeo.optimization.closures.closure_graph import ClosureGraph, find_closable_edges
from cdgeo.optimization.closures.evaluation import ClosureViolations, allocate_workspace, evaluate_closures
from cdgeo.parallel.runner import SearchOptions, StoppingCriterion, TaskRunner

PROGRESS_STAGE = "Choosing closures"
STEPS_PER_EDGE = 60  # per closable edge in each run; on street grids, more finds nothing better
MIN_STEPS = 1500
MAX_OPERATION_COUNT = 12_000_000  # steps times edges in one run, which is a few seconds
BATCH_OPERATION_COUNT = 500_000  # the same between two deadline checks, which is about 0.1 s
MAX_INITIAL_CLOSURES = 500


@dataclass(frozen=True)
class ClosureProblem:
    """A network, with the objective and constraints for its closures."""

    snapped: SnappedNetwork  # its closed edges stay closed
    length: Floats  # of each edge
    graph: ClosureGraph
    objective: Objective  # any goal applies to the on-road score
    keep_open: Mask  # edges that must stay open, besides those that may never close

    @cached_property
    def closable(self) -> Mask:
        """The edges that may be closed, and that lead to or near a target."""
        snapped = self.snapped
        metrics = snapped.compute_metrics(self.length)
        is_useful = metrics.leads_to.any(0) | metrics.leads_to_place
        if self.objective.uses_offroad:  # a disconnected road that enters the site leads to no target
            from_sources = replace(snapped, starts=snapped.sources).find_reachable_edges()
            is_useful |= from_sources & ~snapped.find_reachable_edges()
        return np.asarray(find_closable_edges(self.snapped) & ~self.keep_open & is_useful)

    def compute_violations(self, closed: Mask) -> ClosureViolations:
        """Return the constraint violations of `closed`."""
        return evaluate_closures(self.graph, np.append(closed, False), allocate_workspace(self.graph))

    def compute_scores(self, closed: Mask) -> tuple[float, float]:
        """Return the score and the estimated off-road score of `closed`, which must be feasible."""
        workspace = allocate_workspace(self.graph)
        evaluate_closures(self.graph, np.append(closed, False), workspace)
        return compute_min_scores(self.graph, self.objective, workspace)

    def select_closures(self, tree: Mask, options: SearchOptions) -> Mask:
        """Return the edges to close, or the best found so far on timeout or cancellation.

        The first run starts with the side roads of `tree` closed, the second with all roads open,
        and the third from the better of their results.
        """
        if not self.closable.any():
            return self.snapped.closed
        stopping = StoppingCriterion(options.compute_deadline())
        runner = TaskRunner(stopping, options.progress, None, n_runs=3, stage=PROGRESS_STAGE)
        run = partial(self._run_annealing, options.seed, stopping)
        tasks = [lambda: run(0, self._close_side_roads(tree, stopping)), lambda: run(1, self.snapped.closed)]
        front = _merge_fronts(list(runner.run_tasks(tasks)))
        last = runner.run_tasks([partial(run, 2, self._select_solution(front))])
        return self._remove_redundant_closures(self._select_solution(_merge_fronts([front, *last])))

    @property
    def _batch_size(self) -> int:
        """The number of evaluations between two deadline checks."""
        return math.ceil(BATCH_OPERATION_COUNT / len(self.length))

    def _run_annealing(
        self, seed: int, stopping: StoppingCriterion, run_index: int, initial: Mask
    ) -> ParetoFront:
        """Anneal from `initial` in batches. The first batch runs even if `stopping` has expired."""
        closable, closed = np.flatnonzero(self.closable), np.append(initial, False)
        max_steps, row_count = math.ceil(MAX_OPERATION_COUNT / len(initial)), len(closable) + 1
        steps = min(max(STEPS_PER_EDGE * len(closable), MIN_STEPS), max_steps)
        front = ParetoFront(np.full(row_count, -1.0), np.zeros((row_count, len(closed)), bool))
        rng, workspace = np.random.default_rng([seed, run_index]), allocate_workspace(self.graph)
        for schedule in np.array_split(np.arange(steps) / steps, math.ceil(steps / self._batch_size)):
            anneal_closures(self.graph, self.objective, closed, closable, schedule, workspace, front, rng)
            stopping.run_progress[run_index] = schedule[-1]
            if stopping.is_met():
                break
        return front

    def _select_solution(self, front: ParetoFront) -> Mask:
        """Return the fewest closures in `front` that meet the goal, or else are nearly optimal."""
        threshold = evaluate_objective(self.objective, self.objective.goal, self.objective.max_offroad_score)
        if front.objective_value.max() < threshold:
            threshold = NEAR_TIE_RATIO * front.objective_value.max()
        closure_count = np.argmax(front.objective_value >= threshold)
        return np.asarray(front.closed[closure_count, :-1] | self.snapped.closed)

    def _close_side_roads(self, tree: Mask, stopping: StoppingCriterion) -> Mask:
        """Close the side roads of each target's dedicated approach in `tree`, where feasible."""
        snapped, roads, target_weights = self.snapped, self.snapped.network, self.graph.target_weights
        tree_metrics = snapped.with_closed_edges(~tree).compute_metrics(self.length)
        score = compute_score(tree_metrics.warning_distance_m, target_weights)
        radius_m = min(score, self.objective.goal) * target_weights
        tail, head = roads.tail[tree], roads.head[tree]
        arcs = make_arcs(len(roads.xy), tail, head, self.length[tree], snapped.start_nodes, True)
        distance = dijkstra(arcs.to_matrix(), indices=snapped.targets)[:, :-1]
        is_within_radius = distance < radius_m[:, None] - ROUNDING_TOLERANCE
        target_distance = np.where(is_within_radius, distance, np.inf).min(axis=0)
        edge_distance = np.minimum(target_distance[roads.tail], target_distance[roads.head])
        candidate_count = min(np.isfinite(edge_distance).sum(), MAX_INITIAL_CLOSURES)
        nearest = np.argsort(edge_distance, kind="stable")[:candidate_count]
        closed = snapped.closed.copy()
        for count, edge in enumerate(nearest[self.closable[nearest] & ~tree[nearest]]):
            if count > self._batch_size and stopping.is_met():
                break
            closed[edge] = True
            closed[edge] = not any(self.compute_violations(closed))
        return closed

    def _remove_redundant_closures(self, closed: Mask) -> Mask:
        """Reopen each edge whose closure improves neither score. This never violates a constraint."""
        score, offroad = self.compute_scores(closed)
        for edge in np.flatnonzero(closed & ~self.snapped.closed):
            closed[edge] = False
            open_score, open_offroad = self.compute_scores(closed)
            min_offroad = min(offroad, self.objective.max_offroad_score)
            loses_offroad = self.objective.uses_offroad and open_offroad < min_offroad
            if loses_offroad or open_score < min(score, self.objective.goal) - ROUNDING_TOLERANCE:
                closed[edge] = True
            else:
                score, offroad = open_score, open_offroad
        return closed


def _merge_fronts(fronts: Sequence[ParetoFront]) -> ParetoFront:
    """Return the best closure set of each size in `fronts`."""
    objective_values, closed = map(np.array, zip(*fronts, strict=True))
    best_front = objective_values.argmax(axis=0)
    return ParetoFront(objective_values.max(axis=0), closed[best_front, np.arange(len(best_front))])
