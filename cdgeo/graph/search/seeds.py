"""The paper's seed trees: spanning trees, trimmed to the routes to the targets."""

import numpy as np

from cdgeo.arrays import Floats, Ints, Mask, Records
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.graph.core.paths import make_heap, pop_heap, push_heap
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, build_tree
from cdgeo.jit import kernel
from cdgeo.model.costs import compute_cost_limit

STEPS_PER_ARC = 20
"""The step limit per arc for one tree. One-way edges can make a single walk take exponential time."""


def build_mst_seed(problem: GraphProblem) -> Tree:
    """Return the trimmed minimum spanning tree. With one-way edges, the tree of Prim's algorithm."""
    link_cost, pred_arc = np.full(problem.n_nodes, np.inf), np.full(problem.n_nodes, NONE, np.int32)
    _run_prim(problem.graph, problem.starts, link_cost, pred_arc, make_heap(problem.graph))
    return build_tree(problem, pred_arc)


def sample_random_tree(
    problem: GraphProblem, budget: float, rng: np.random.Generator, max_attempts: int
) -> Tree | None:
    """Return the first of `max_attempts` trimmed uniform spanning trees within `budget`, or None."""
    cost_limit = compute_cost_limit(budget)
    steps = 2_000_000 + STEPS_PER_ARC * len(problem.graph.arcs)
    pred_arc = np.full(problem.n_nodes, NONE, np.int32)
    for _ in range(max_attempts):
        on_tree = np.zeros(problem.n_nodes, np.bool_)
        on_tree[problem.starts] = True
        cost, steps = _run_wilson(problem.graph, problem.targets, on_tree, pred_arc, cost_limit, steps, rng)
        if cost < cost_limit:
            return build_tree(problem, pred_arc)
    return None


@kernel
def _run_prim(graph: Graph, starts: Ints, link_cost: Floats, pred_arc: Ints, heap: Records) -> None:
    """Fill `pred_arc` with the arc into each node of the tree that Prim's algorithm grows from `starts`."""
    size = 0
    for start in starts:
        link_cost[start] = -1.0
        size = push_heap(heap, size, -1.0, start)
    while size:
        key, node = heap[0].key, heap[0].node
        size = pop_heap(heap, size)
        if key > link_cost[node]:
            continue
        link_cost[node] = -np.inf
        for index in range(graph.first_out[node], graph.first_out[node + 1]):
            arc = graph.arcs[graph.out_arcs[index]]
            if arc.cost < link_cost[arc.head]:
                link_cost[arc.head], pred_arc[arc.head] = arc.cost, graph.out_arcs[index]
                size = push_heap(heap, size, arc.cost, arc.head)


@kernel
def _run_wilson(
    graph: Graph,
    targets: Ints,
    on_tree: Mask,
    pred_arc: Ints,
    cost_limit: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Fill `pred_arc` by loop-erased random walks from `targets` (Wilson, 1996).

    Return the tree's cost and the remaining `steps`. The cost is infinite if `steps` is exhausted, and the
    tree is left incomplete once its cost reaches `cost_limit`. The order of the walks does not change the
    distribution, so the walks from other nodes are skipped.
    """
    cost = 0.0
    for target in targets:
        node = target
        while not on_tree[node]:
            if steps == 0:
                return np.inf, steps
            first, degree = graph.first_in[node], graph.first_in[node + 1] - graph.first_in[node]
            pred_arc[node] = first + int(rng.random() * degree)  # leaving a node again erases the loop
            node = graph.arcs[pred_arc[node]].tail
            steps -= 1
        node = target
        while not on_tree[node]:
            on_tree[node] = True
            cost += graph.arcs[pred_arc[node]].cost
            node = graph.arcs[pred_arc[node]].tail
        if cost >= cost_limit:
            break
    return cost, steps
