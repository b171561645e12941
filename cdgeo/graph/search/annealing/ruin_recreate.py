"""The ruin-and-recreate move: detach a few neighbouring key paths, and reattach each greedily.

This is Reattachment with three additions: a whole subtree can move, paths that obstruct each other are
detached together, and noise randomises the paths. A key path's bottom node is a target or a fork.
"""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Ints, Records, make_record_dtype
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.graph.core.forest import ROOT, Forest, attach_path, detach_path, find_root, reverse_path
from cdgeo.graph.core.paths import make_heap, pop_heap, push_heap
from cdgeo.graph.search.annealing.energy import (
    EnergyModel,
    compute_target_penalty,
    compute_total_energy,
    sample_acceptance_threshold,
)
from cdgeo.graph.search.annealing.xorshift import Xorshift, draw_index, draw_uniform
from cdgeo.jit import inline, kernel

MAX_DETACHED_PATHS = 8
"""The maximum number of key paths that one move detaches."""

MAX_WALK_STEPS = 2000
"""The maximum number of steps in a random walk to a neighbouring key path."""

LABEL = make_record_dtype(
    key=np.float64,  # the cost, with noise
    cost=np.float64,
    length=np.float64,  # of the path to the bottom node; on a dedicated branch, from this node to the target
    pred_arc=np.int32,
    search=np.int32,  # the labels of earlier searches are stale
)
COUNTERS = make_record_dtype(n_searches=np.int64, steps=np.int64, n_detached=np.int64)
"""`n_detached` is the number of paths that the current move detached."""


class AnnealingWorkspace(NamedTuple):
    """Preallocated arrays for moves."""

    labels: Records  # (n_nodes,) LABEL
    heap: Records
    bottom_nodes: Ints  # (MAX_DETACHED_PATHS,) of the detached paths, in the order of reattachment
    offsets: Ints  # (MAX_DETACHED_PATHS + 1,) detached path i is old_arcs[offsets[i]:offsets[i + 1]]
    old_arcs: Ints  # (n_nodes,)
    new_arcs: Ints  # (n_nodes,)
    counters: Records  # (1,) COUNTERS


def make_annealing_workspace(graph: Graph) -> AnnealingWorkspace:
    """Return a workspace that is large enough for any forest on `graph`."""
    n_nodes = len(graph.first_in) - 1
    bottom_nodes, offsets = np.zeros(MAX_DETACHED_PATHS, np.int32), np.zeros(MAX_DETACHED_PATHS + 1, np.int32)
    old_arcs, new_arcs = np.empty((2, n_nodes), np.int32)
    labels, counters = np.zeros(n_nodes, LABEL), np.zeros(1, COUNTERS)
    return AnnealingWorkspace(labels, make_heap(graph), bottom_nodes, offsets, old_arcs, new_arcs, counters)


@kernel
def rebuild_paths(
    graph: Graph,
    forest: Forest,
    energy: EnergyModel,
    workspace: AnnealingWorkspace,
    rng: Xorshift,
    extend_probability: float,
    max_steps: int,
) -> None:
    """Apply moves until about `max_steps` nodes have been visited.

    `extend_probability` is the probability that a move detaches another path after each one.
    """
    workspace.counters[0].steps = 0
    while workspace.counters[0].steps < max_steps:
        max_energy = compute_total_energy(energy, forest) + sample_acceptance_threshold(energy, rng)
        count = workspace.counters[0].n_detached = _detach_random_paths(
            graph, forest, energy.targets, workspace, rng, extend_probability
        )
        noise = 2 * draw_uniform(rng) ** 3
        for bottom in workspace.bottom_nodes[:count]:
            max_energy -= _estimate_min_energy(energy, forest.nodes[bottom].owner, 0.0, 0.0)
        for n_reattached in range(count):
            bottom = workspace.bottom_nodes[n_reattached]
            max_energy += _estimate_min_energy(energy, forest.nodes[bottom].owner, 0.0, 0.0)
            remaining_energy = max_energy - compute_total_energy(energy, forest)
            arc = _find_best_path(graph, forest, energy, workspace, rng, bottom, remaining_energy, noise)
            if arc == NONE:
                _undo_move(forest, workspace, n_reattached, count)
                break
            _attach_best_path(forest, workspace, bottom, arc)
        workspace.counters[0].steps += count * (4 + len(energy.targets) // 16) + workspace.offsets[count] // 4


@inline
def _detach_random_paths(
    graph: Graph,
    forest: Forest,
    targets: Ints,
    workspace: AnnealingWorkspace,
    rng: Xorshift,
    extend_probability: float,
) -> int:
    """Detach a random key path and some neighbours, shuffle their bottom nodes, and return the count."""
    count, node = 0, targets[draw_index(rng, len(targets))]
    if draw_uniform(rng) < 0.5 or forest.nodes[node].arc == ROOT:
        node = forest.members[draw_index(rng, forest.totals[0].n_arcs)]
    while node != NONE:
        while forest.nodes[node].n_children == 1 and forest.nodes[node].target == NONE:
            node = forest.nodes[node].child
        begin = workspace.offsets[count]
        end = begin + detach_path(forest, node, workspace.old_arcs[begin:])
        shuffle_index = draw_index(rng, count + 1)
        workspace.bottom_nodes[count] = workspace.bottom_nodes[shuffle_index]
        workspace.bottom_nodes[shuffle_index] = node
        workspace.offsets[count + 1] = end
        count += 1
        if count == MAX_DETACHED_PATHS or draw_uniform(rng) > extend_probability:
            break
        walk_start = forest.arcs[workspace.old_arcs[draw_index(rng, end)]].tail
        node = _walk_to_forest(graph, forest, workspace, rng, walk_start)
    return count


@inline
def _walk_to_forest(
    graph: Graph, forest: Forest, workspace: AnnealingWorkspace, rng: Xorshift, node: int
) -> int:
    """Return the first attached node that a random walk from `node` reaches, or NONE."""
    for step in range(MAX_WALK_STEPS):
        first, degree = graph.first_in[node], graph.first_in[node + 1] - graph.first_in[node]
        if degree == 0:
            break
        node = graph.arcs[first + draw_index(rng, degree)].tail
        workspace.counters[0].steps += step % 8 == 0
        if forest.nodes[node].arc >= 0:
            return node if forest.nodes[find_root(forest, node)].arc == ROOT else NONE
    return NONE


@inline
def _undo_move(forest: Forest, workspace: AnnealingWorkspace, n_reattached: int, count: int) -> None:
    """Undo a move that detached `count` paths and replaced only the first `n_reattached`."""
    for index in range(n_reattached - 1, -1, -1):
        detach_path(forest, workspace.bottom_nodes[index], workspace.new_arcs)
    for index in range(count - 1, -1, -1):
        begin, end = workspace.offsets[index], workspace.offsets[index + 1]
        attach_path(forest, workspace.old_arcs[begin:], end - begin)


@inline
def _find_best_path(
    graph: Graph,
    forest: Forest,
    energy: EnergyModel,
    workspace: AnnealingWorkspace,
    rng: Xorshift,
    bottom: int,
    max_energy: float,
    noise: float,
) -> int:
    """Search backward from `bottom` for the path with the minimum added energy, below `max_energy`.

    Return the path's top arc, or NONE. The labels lead from that arc down to `bottom`.
    """
    labels, owner = workspace.labels, forest.nodes[bottom].owner
    length_per_cost = energy.controls[0].length_per_cost
    workspace.counters[0].n_searches += 1
    search_id, best_arc = workspace.counters[0].n_searches, NONE
    all_rooted = not _has_detached_subtree(forest, workspace)  # avoids a `find_root` per candidate
    labels[bottom].key = labels[bottom].cost = labels[bottom].length = 0.0
    size = push_heap(workspace.heap, 0, 0.0, bottom)
    while size:
        key, node = workspace.heap[0].key, workspace.heap[0].node
        size = pop_heap(workspace.heap, size)
        label = labels[node]
        if key > label.key or _estimate_min_energy(energy, owner, label.cost, label.length) >= max_energy:
            continue
        workspace.counters[0].steps += 1
        noise_factor = 1.0 + noise * draw_uniform(rng)
        for arc_index in range(graph.first_in[node], graph.first_in[node + 1]):
            arc = graph.arcs[arc_index]
            tail_label = labels[arc.tail]
            new_key = key + noise_factor * arc.cost
            cost, length = label.cost + arc.cost, label.length + arc.length
            if forest.nodes[arc.tail].n_children:
                penalty = 0.0 if owner == NONE else compute_target_penalty(energy, owner, length)
                added_energy = length_per_cost * cost + penalty
                if added_energy < max_energy:
                    added_energy += _compute_fork_energy(forest, energy, labels, search_id, arc.tail)
                if added_energy < max_energy and (
                    all_rooted or forest.nodes[find_root(forest, arc.tail)].arc == ROOT
                ):
                    max_energy, best_arc = added_energy, arc_index
            elif tail_label.search != search_id or new_key < tail_label.key:
                tail_label.key, tail_label.cost, tail_label.length = new_key, cost, length
                tail_label.pred_arc, tail_label.search = arc_index, search_id
                size = push_heap(workspace.heap, size, new_key, arc.tail)
    return best_arc


@inline
def _has_detached_subtree(forest: Forest, workspace: AnnealingWorkspace) -> bool:
    is_detached = False
    for bottom in workspace.bottom_nodes[: workspace.counters[0].n_detached]:
        is_detached |= forest.nodes[bottom].arc == NONE and forest.nodes[bottom].owner == NONE
    return is_detached


@inline
def _attach_best_path(forest: Forest, workspace: AnnealingWorkspace, bottom: int, arc: int) -> None:
    """Attach `bottom` by the path that `_find_best_path` found, whose top arc is `arc`."""
    workspace.new_arcs[0], count = arc, 1
    while forest.arcs[workspace.new_arcs[count - 1]].head != bottom:
        workspace.new_arcs[count] = workspace.labels[forest.arcs[workspace.new_arcs[count - 1]].head].pred_arc
        count += 1
    reverse_path(workspace.new_arcs, count)
    attach_path(forest, workspace.new_arcs, count)


@inline
def _estimate_min_energy(energy: EnergyModel, owner: int, cost: float, length: float) -> float:
    """Estimate the minimum final energy of a partial path with the given `cost` and `length`.

    The length deficit relative to the goal adds either a penalty or the cost of more arcs.
    """
    controls = energy.controls[0]
    deficit = 0.0 if owner == NONE else max(0.0, controls.goal * energy.target_weights[owner] - length)
    return float(controls.length_per_cost * cost + min(1.0, energy.penalty_weight[owner]) * deficit)


@inline
def _compute_fork_energy(
    forest: Forest, energy: EnergyModel, labels: Records, search_id: int, fork: int
) -> float:
    """Return the energy that a new fork at `fork` adds by shortening a dedicated branch."""
    owner = forest.nodes[fork].owner
    if owner == NONE:
        return 0.0
    if forest.nodes[fork].arc == NONE:
        return np.inf
    if labels[fork].search != search_id:
        node, length = energy.targets[owner], 0.0
        while forest.nodes[node].owner == owner:
            labels[node].search, labels[node].length = search_id, length
            length += forest.arcs[forest.nodes[node].arc].length
            node = forest.nodes[node].parent
    new_penalty = compute_target_penalty(energy, owner, labels[fork].length)
    return new_penalty - compute_target_penalty(energy, owner, forest.unique_distance[owner])
