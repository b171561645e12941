"""The local move: replace a short subpath of the forest by a short random path.

If the random path ends on the same key path, that key path changes length. If it ends on another, a
fork moves. Millions of these moves convert unused budget into unique distance, and transfer it from
long branches to short ones.
"""

from cdgeo.arrays import Ints
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.graph.core.forest import ROOT, Forest, cut_path, get_path_top, link_path, update_owners
from cdgeo.graph.search.annealing.energy import (
    EnergyModel,
    compute_target_penalty,
    compute_total_energy,
    sample_acceptance_threshold,
)
from cdgeo.graph.search.annealing.xorshift import Xorshift, draw_index, draw_uniform
from cdgeo.jit import inline

CONTINUE_PROBABILITY = 0.8
"""The probability that a random path continues after a node of degree 3 or more."""


@inline
def perturb_path(
    graph: Graph, forest: Forest, energy: EnergyModel, rng: Xorshift, new_arcs: Ints, old_arcs: Ints
) -> bool:
    """Try one move, and return whether it was accepted. `new_arcs` and `old_arcs` are buffers."""
    bottom = forest.members[draw_index(rng, forest.totals[0].n_arcs)]
    count, cost, length = _sample_random_path(graph, forest, rng, bottom, new_arcs)
    if count == 0 or new_arcs[0] == forest.nodes[bottom].arc:
        return False
    top, ancestor = get_path_top(forest, new_arcs, count), bottom
    for _ in range(3 * count + 4):
        arc = forest.arcs[forest.nodes[ancestor].arc]
        ancestor = arc.tail
        cost, length = cost - arc.cost, length - arc.length
        if ancestor == top or forest.nodes[ancestor].n_children > 1 or forest.nodes[ancestor].arc == ROOT:
            break
    else:
        return False
    if ancestor != top:
        return _move_fork(forest, energy, rng, bottom, new_arcs, count, old_arcs)
    delta, owner = energy.controls[0].length_per_cost * cost, forest.nodes[bottom].owner
    if owner != NONE:
        unique_distance = forest.unique_distance[owner]
        new_penalty = compute_target_penalty(energy, owner, unique_distance + length)
        delta += new_penalty - compute_target_penalty(energy, owner, unique_distance)
    is_rejected = delta > 12 * energy.controls[0].temperature  # avoids a logarithm for most moves
    if is_rejected or (delta > 0 and delta > sample_acceptance_threshold(energy, rng)):
        return False
    cut_path(forest, bottom, top, old_arcs)
    link_path(forest, new_arcs, count)
    return True


@inline
def _sample_random_path(
    graph: Graph, forest: Forest, rng: Xorshift, node: int, path: Ints
) -> tuple[int, float, float]:
    """Walk backward from `node` over free nodes to the forest. Return the arc count, cost and length.

    The count is 0 if the walk was aborted or formed a cycle.
    """
    count, cost, length, previous = 0, 0.0, 0.0, NONE
    while True:
        first, degree = graph.first_in[node], graph.first_in[node + 1] - graph.first_in[node]
        arc_index = first + draw_index(rng, degree)
        if graph.arcs[arc_index].tail == previous:
            arc_index = first + (arc_index - first + 1 + draw_index(rng, degree - 1)) % degree
        arc = graph.arcs[arc_index]
        path[count], forest.nodes[node].mark = arc_index, count
        count, cost, length = count + 1, cost + arc.cost, length + arc.length
        previous, node = node, arc.tail
        if forest.nodes[node].n_children:
            return count, cost, length
        mark = forest.nodes[node].mark  # may be stale, so it is verified against `path`
        is_cycle = mark < count and graph.arcs[path[mark]].head == node
        if is_cycle or (degree > 2 and draw_uniform(rng) > CONTINUE_PROBABILITY):
            return 0, 0.0, 0.0


@inline
def _move_fork(
    forest: Forest, energy: EnergyModel, rng: Xorshift, bottom: int, path: Ints, count: int, old_arcs: Ints
) -> bool:
    """Reattach `bottom` by `path[:count]`, if the Metropolis criterion accepts the move."""
    if _is_in_subtree(forest, get_path_top(forest, path, count), bottom):
        return False
    max_energy = compute_total_energy(energy, forest) + sample_acceptance_threshold(energy, rng)
    n_removed = _replace_path(forest, bottom, path, count, old_arcs)
    if compute_total_energy(energy, forest) <= max_energy:
        return True
    _replace_path(forest, bottom, old_arcs, n_removed, path)
    return False


@inline
def _is_in_subtree(forest: Forest, node: int, bottom: int) -> bool:
    """Return whether `node` is in the subtree of `bottom`. It must not be on the key path above."""
    if forest.nodes[bottom].owner != NONE:
        return bool(forest.nodes[node].owner == forest.nodes[bottom].owner)
    while node != NONE and node != bottom:
        node = forest.nodes[node].parent
    return node == bottom


@inline
def _replace_path(forest: Forest, bottom: int, new_arcs: Ints, count: int, old_arcs: Ints) -> int:
    """Replace the key path above `bottom` by `new_arcs`. Write it to `old_arcs`; return its arc count."""
    n_removed = cut_path(forest, bottom, NONE, old_arcs)
    link_path(forest, new_arcs, count)
    update_owners(forest, get_path_top(forest, new_arcs, count))
    update_owners(forest, get_path_top(forest, old_arcs, n_removed))
    return n_removed
