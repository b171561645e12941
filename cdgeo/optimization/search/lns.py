"""One run of large-neighbourhood search. `LnsRun.improve_layout` is the loop in docs/method.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdgeo.jit.precompile import Call, precompile_kernels
from cdgeo.optimization.search.barrier_cost import BarrierCostModel, ShieldingData, estimate_barrier_cost
from cdgeo.optimization.search.constraints.violations import compute_total_violation
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.geometry.tree import (
    COUNTERS,
    TARGET,
    UNUSED,
    RoadTree,
    Vertices,
    copy_vertices,
    create_tree,
)
from cdgeo.optimization.search.moves import ruin
from cdgeo.optimization.search.moves.local_moves import apply_random_move
from cdgeo.optimization.search.moves.local_search import Evaluation, restore_feasibility, run_local_search
from cdgeo.optimization.search.objective import LossWeights
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.routing.buffers import compute_max_capsules
from cdgeo.optimization.search.routing.dijkstra import (
    ATTACHED,
    RouteQuery,
    attach_branch,
    create_router,
    detach_branch,
)
from cdgeo.optimization.search.routing.graph import RoutingGraph
from cdgeo.optimization.search.tuning import Pair, Tuning
from cdgeo.parallel.runner import count_cores
from cdgeo.progress import ProgressCallback


@dataclass(frozen=True)
class ProblemData:
    """The site data that a search reads."""

    context: SearchContext
    graph: RoutingGraph
    steiner_graph: RoutingGraph  # biased toward the mesh's Steiner tree
    initial_vertices: Vertices  # the starts and targets, with no roads
    tuning: Tuning
    shielding: ShieldingData | None = None  # set with existing roads, or to estimate barrier lines

    @property
    def n_targets(self) -> int:
        """The number of targets."""
        return int((self.initial_vertices["kind"] == TARGET).sum())

    @property
    def has_existing_roads(self) -> bool:
        """Whether the site has existing roads."""
        return len(self.context.junctions.existing.segments) > 0

    @property
    def total_target_weight(self) -> float:
        """The sum of the targets' weights."""
        return float(self.initial_vertices["target_weight"].sum())


class Candidate(NamedTuple):
    """A layout that satisfies the rules. It may still exceed the budget or the detour limit."""

    vertices: Vertices
    metrics: Evaluation
    barrier_cost: float = 0.0  # estimated, if the search includes barrier lines; part of the loss
    unshieldable_count: int = 0  # roads too near a wall for a barrier line, if the objective counts them

    @property
    def offroad(self) -> float:
        """The estimated off-road score, divided by e per unshieldable road, which leaves almost none."""
        return self.metrics.offroad * math.exp(-self.unshieldable_count)


class LnsRun:
    """Constructs and improves layouts on one thread. It counts operations, not time, for determinism."""

    def __init__(
        self,
        data: ProblemData,
        weights: LossWeights,
        estimated_score: float,
        seed: list[int],
        barrier_model: BarrierCostModel | None = None,
    ) -> None:
        self.data, self.context, self.tuning = data, data.context, data.tuning
        self.weights, self.estimated_score, self.barrier_model = weights, estimated_score, barrier_model
        self.rng = np.random.default_rng(seed)
        self.router = create_router(data.graph, 0)
        self.counters = np.zeros(1, COUNTERS)
        self.spare_vertices = data.tuning.lns.spare_vertices

    def improve_layout(
        self, current: Candidate, max_operations: float, temperature: float, is_expired: Callable[[], bool]
    ) -> Candidate:
        """Ruin and recreate parts of `current` for `max_operations`. Return the best layout seen."""
        tuning = self.tuning.polish
        best = current = self.optimize_locally(current.vertices, 0) or current  # with this run's weights
        while self.counters["operation_count"][0] < max_operations and not is_expired():
            threshold = current.metrics.loss + temperature * self.rng.exponential()
            branches = ruin.select_branches(current.vertices, self.weights, self.tuning.ruin, self.rng)
            recreated = self._recreate_branches(current, branches)
            trial = None if recreated is None else self._optimize_in_batches(recreated, threshold)
            if trial and trial.metrics.loss < threshold:
                current = trial
            if trial is current or self.rng.random() < tuning.idle_chance:
                move_count = _compute_move_count(current.vertices, *tuning.accepted)
                current = self.optimize_locally(current.vertices, move_count) or current
            best = min(best, current, key=lambda candidate: candidate.metrics.loss)
        return best

    def construct_layout(self, graph: RoutingGraph, is_expired: Callable[[], bool]) -> Candidate | None:
        """Construct a layout on `graph`. If a target cannot be attached, detach its neighbours and retry."""
        vertices, rng, tuning = self.data.initial_vertices, self.rng, self.tuning.lns
        score = self.estimated_score * rng.uniform(*tuning.first_aim)
        shortfall_weight = float(rng.choice([1.0, tuning.spare_price]))
        query = self._build_query(score, shortfall_weight, self.estimated_score, tuning.first_ring)
        pending = ruin.order_detached_targets(vertices, self.tuning.ruin, rng)
        backtracks_left = tuning.setbacks + len(pending) // 2
        while pending and backtracks_left and not is_expired():
            target = pending.pop(0)
            attached = self._route_branch(vertices, target, graph, query, tuning.build_tries)
            if attached is not None:
                vertices = attached
                continue
            neighbour_count = int(rng.integers(1, 1 + tuning.displaced))
            neighbours = ruin.select_neighbours(vertices, target, neighbour_count, self.tuning.ruin, rng)
            detached = self._detach_branches(vertices, neighbours)
            vertices = self.data.initial_vertices if detached is None else detached
            pending = ruin.order_detached_targets(vertices, self.tuning.ruin, rng)
            pending.sort(key=lambda other: other != target)
            backtracks_left -= 1
        if pending:
            return None
        return self.optimize_locally(vertices, _compute_move_count(vertices, *self.tuning.polish.new_layout))

    def optimize_locally(
        self,
        vertices: Vertices,
        move_count: int,
        temperature: float = 0.0,
        focus: float = 0.0,
        max_stalled_moves: int | None = None,
    ) -> Candidate | None:
        """Anneal a layout for `move_count` moves. Return None if a violation cannot be repaired."""
        tree = self._create_tree(vertices)
        max_stalled_moves = self.tuning.polish.patience if max_stalled_moves is None else max_stalled_moves
        metrics = run_local_search(
            tree, self.context, self.weights, move_count, temperature, focus, max_stalled_moves, self.rng
        )
        return self._build_candidate(copy_vertices(tree), metrics) if metrics.violation == 0 else None

    def repair_layout(self, vertices: Vertices) -> Candidate | None:
        """Repair a layout that was built under different rules."""
        return self.optimize_locally(vertices, 0, max_stalled_moves=self.tuning.polish.conform_patience)

    def reroute_directly(self, current: Candidate, branch: int) -> Candidate | None:
        """Give `branch` the cheapest route that preserves the score, with no random lead."""
        metrics = current.metrics
        query = self._build_query(metrics.score, 1.0, metrics.offroad, (1.0, 1.0))
        vertices = self._detach_branches(current.vertices, [branch])
        if vertices is not None:
            vertices = self._route_branch(
                vertices, branch, self.data.graph, query, self.tuning.lns.step_tries, allow_lead=False
            )
        return None if vertices is None else self.optimize_locally(vertices, 0)

    def compile_kernels(self, progress: ProgressCallback) -> None:
        """Compile the kernels, unless they are cached.

        The two lists take about equally long. `run_local_search` is last, so that it finds
        `compute_total_violation` in the cache.
        """
        tree, context, rng = self._create_tree(self.data.initial_vertices), self.context, self.rng
        query = RouteQuery(0.0, 0.0, 0.0, 0.0, 0.0, 0j, 0.0)
        move_calls: list[Call] = [
            (apply_random_move, (tree, context, 0, 0.0, rng)),
            (run_local_search, (tree, context, self.weights, 0, 0.0, 0.0, 0, rng)),
        ]
        routing_calls: list[Call] = [
            (compute_total_violation, (tree, context, 0.0)),
            (attach_branch, (tree, context, self.router, 0, query, rng)),
            (detach_branch, (tree, 0)),
        ]
        precompile_kernels(routing_calls, move_calls, count_cores(), progress)

    def _build_candidate(self, vertices: Vertices, metrics: Evaluation) -> Candidate:
        """Return a candidate whose loss includes the barrier line terms, too slow to compute per move."""
        shielding, weights = self.data.shielding, self.weights
        if shielding is None or not (self.barrier_model or weights.secondary_weight):
            return Candidate(vertices, metrics)
        cost, unshieldable_count = estimate_barrier_cost(
            shielding, self.context.outlines, vertices, self.barrier_model
        )
        total_weight = self.data.total_target_weight
        added = weights.cost_weight * cost + total_weight * weights.secondary_weight * unshieldable_count
        return Candidate(vertices, metrics._replace(loss=metrics.loss + added), cost, unshieldable_count)

    def _recreate_branches(self, current: Candidate, branches: list[int]) -> Vertices | None:
        """Detach and reroute `branches`, requesting a score slightly above the current one."""
        rng, metrics, weights, tuning = self.rng, current.metrics, self.weights, self.tuning.lns
        avoid_points = ruin.select_avoid_points(current.vertices, branches, self.tuning.ruin, rng)
        score_range = tuning.old_next_aim if self.data.has_existing_roads else tuning.next_aim
        score = max(metrics.score, tuning.least_aim * self.estimated_score) * rng.uniform(*score_range)
        score = max(score if weights.offroad_first else min(score, weights.goal), weights.min_score)
        primary_score = metrics.offroad if weights.offroad_first else metrics.score
        minimizes_cost = metrics.cost > tuning.spent * weights.budget or primary_score >= weights.goal
        has_equal_weights = minimizes_cost or rng.random() < tuning.thrifty_chance
        shortfall_weight = 1.0 if has_equal_weights else tuning.spare_price
        query = self._build_query(score, shortfall_weight, metrics.offroad, tuning.next_ring)
        vertices = self._detach_branches(current.vertices, branches)
        for branch in branches:
            if vertices is not None:
                avoid_point = avoid_points.get(branch)
                vertices = self._route_branch(
                    vertices, branch, self.data.graph, query, tuning.step_tries, avoid_point
                )
        return vertices

    def _build_query(
        self, score: float, shortfall_weight: float, offroad: float, factor_range: Pair
    ) -> RouteQuery:
        """Return a query for `score` and, if optimised, `offroad` times a sample of `factor_range`."""
        speed_ratio, offroad_score = self.weights.speed_ratio, 0.0
        if speed_ratio:
            min_offroad = self.tuning.lns.least_ring * self.context.separation_m * speed_ratio
            requested = max(offroad, min_offroad) * self.rng.uniform(*factor_range)
            offroad_score = min(requested, self.weights.max_offroad_score)
        return RouteQuery(float(score), float(shortfall_weight), offroad_score, speed_ratio, 0.0, 0j, 0.0)

    def _detach_branches(self, vertices: Vertices, branches: list[int]) -> Vertices | None:
        """Remove the roads to `branches`. A fork that becomes a bend may need repair."""
        tree = self._create_tree(vertices)
        tree.vertices["is_new"] = False
        for branch in branches:
            detach_branch(tree, branch)
        is_feasible = restore_feasibility(tree, self.context, self.tuning.polish.patience, self.rng)
        return copy_vertices(tree) if is_feasible else None

    def _route_branch(
        self,
        vertices: Vertices,
        branch: int,
        graph: RoutingGraph,
        query: RouteQuery,
        max_attempts: int,
        avoid_point: complex | None = None,
        allow_lead: bool = True,
    ) -> Vertices | None:
        """Route and repair the detached `branch`. Each attempt avoids the previous one's worst violation."""
        rng, context, tuning = self.rng, self.context, self.tuning.lns
        lead_probability = tuning.old_lead_chance if self.data.has_existing_roads else tuning.lead_chance
        for attempt in range(max_attempts):
            requested_length = context.dimensions.span_m / 2
            if vertices["kind"][branch] == TARGET:
                warning_distance_m = query.requested_score * vertices["target_weight"][branch]
                requested_length = max(warning_distance_m, attempt * context.separation_m)
            has_lead = rng.random() < lead_probability and allow_lead
            lead_m = requested_length * rng.uniform(*tuning.lead) if has_lead else 0.0
            base_radius = max(context.separation_m, graph.cell_m)
            radius = 0.0 if avoid_point is None else base_radius * rng.uniform(*tuning.avoid_radius)
            shortfall_weight = query.shortfall_weight * rng.lognormal(*tuning.price_noise)
            randomized_query = query._replace(
                shortfall_weight=shortfall_weight,
                lead_m=float(lead_m),
                avoid_centre=avoid_point or 0j,
                avoid_radius_m=radius,
            )
            tree = self._create_tree(vertices)
            if len(self.router.buffers.capsules) < (capsule_count := compute_max_capsules(tree, context)):
                self.router = create_router(graph, 2 * capsule_count)
            router = self.router._replace(graph=graph)
            status = attach_branch(tree, context, router, branch, randomized_query, rng)
            if status != ATTACHED:
                self.spare_vertices = max(self.spare_vertices, 2 * status)  # if it had too few free slots
            elif restore_feasibility(tree, context, self.tuning.polish.patience, rng):
                return copy_vertices(tree)
            else:
                avoid_point = ruin.locate_max_violation(tree.vertices)
        return None

    def _optimize_in_batches(self, vertices: Vertices, threshold: float) -> Candidate | None:
        """Anneal in growing batches until the loss is below `threshold`, or over two gains above it."""
        new_count = int((vertices["is_new"] & (vertices["kind"] != UNUSED)).sum())
        tuning, previous_loss = self.tuning.polish, math.inf
        move_count = tuning.first_spell * max(new_count, 1)
        focus, focus_decay = tuning.focus
        for batch in range(tuning.spells):
            trial = self.optimize_locally(vertices, move_count, focus=focus - focus_decay * batch)
            loss = trial.metrics.loss if trial else math.inf
            if trial is None or not 0 < loss - threshold < 2 * (previous_loss - loss):
                break
            vertices, previous_loss = trial.vertices, loss
            move_count = int(tuning.growth * move_count)
        return trial

    def _create_tree(self, vertices: Vertices) -> RoadTree:
        fixed, per_vertex = PARAMS.operations.copy
        self.counters["operation_count"] += fixed + per_vertex * len(vertices)
        return create_tree(vertices, self.spare_vertices, self.counters)


def _compute_move_count(vertices: Vertices, per_vertex: int, max_moves: int) -> int:
    return min(per_vertex * len(vertices), max_moves)
