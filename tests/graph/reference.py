"""Reference implementations of the paper's definitions in networkx, for verifying the kernels."""

import math
from itertools import pairwise, product

import networkx as nx


def compute_unique_distances(digraph, starts, targets):
    """Return each target's minimum length, over all routes, after the route's last deceptive point."""

    def measure_final_path(route, target):
        others = set(targets) - {target}
        deceptive = [i for i, node in enumerate(route) if others & {node, *nx.descendants(digraph, node)}]
        return nx.path_weight(digraph, route[max(deceptive, default=0) :], "weight")

    return {
        target: min(
            measure_final_path(route, target)
            for start in starts
            for route in nx.all_simple_paths(digraph, start, target)
        )
        for target in targets
    }


def compute_priorities(tree, starts, targets):
    unique = compute_unique_distances(tree, starts, targets)
    return {t: -unique[t] if nx.ancestors(tree, t) & set(targets) else unique[t] for t in targets}


def compute_rank(tree, starts, targets, cost="weight"):
    """Return the paper's comparison key for `tree`. A larger tuple is a better tree."""
    priority = compute_priorities(tree, starts, targets).values()
    n_forced = sum(tree.out_degree(target) > 0 for target in targets)
    metrics = min(map(abs, priority)), -n_forced, sum(priority) / len(targets), -tree.size(cost)
    return tuple(round(metric, 7) for metric in metrics)


def build_subtree(graph, starts, edges):
    tree = nx.DiGraph((tail, head, graph.edges[tail, head]) for tail, head in edges)
    tree.add_nodes_from(starts)
    return tree


def build_trimmed_tree(graph, starts, targets, parent):
    """Return the tree of the routes to `targets` along `parent`, or None if one reaches no start."""
    edges = set()
    for node in targets:
        for _ in graph:
            if node in parent:
                edges.add((parent[node], node))
                node = parent[node]
        if node not in starts:
            return None
    return build_subtree(graph, starts, edges)


def enumerate_trees(graph, starts, targets):
    """Return every tree whose leaves are targets, by enumerating each node's possible parents."""
    arcs = graph.to_directed()
    nodes = [node for node in arcs if node not in starts and arcs.in_degree(node)]
    choices = product(*(arcs.predecessors(node) for node in nodes))
    parent_maps = (dict(zip(nodes, parents, strict=True)) for parents in choices)
    trees = (build_trimmed_tree(graph, starts, targets, parent) for parent in parent_maps)
    return list({frozenset(tree.edges): tree for tree in trees if tree is not None}.values())


def iter_reattachments(graph, tree, starts, targets, target, cost="weight"):
    """Yield every tree from detaching the leaf `target` and reattaching it by a cheapest path."""
    if tree.out_degree(target) or target in starts:
        return
    parent = {head: tail for tail, head in tree.edges}
    remaining_tree = build_trimmed_tree(graph, starts, set(targets) - {target}, parent)
    for fork in remaining_tree:
        if set(targets) & {fork, *nx.ancestors(remaining_tree, fork)}:
            continue
        free_subgraph = graph.subgraph({fork} | set(graph) - set(remaining_tree))
        if nx.has_path(free_subgraph, fork, target):
            path = nx.shortest_path(free_subgraph, fork, target, cost)
            yield build_subtree(graph, starts, [*remaining_tree.edges, *pairwise(path)])


def assert_valid_solution(solution, graph, starts, targets, budget, cost="weight"):
    """Assert that `solution` is a trimmed tree of `graph` within `budget`, with correct metrics."""
    tree = solution.tree
    assert nx.is_branching(tree)
    assert {node for node in tree if tree.in_degree(node) == 0} == set(starts)
    assert {node for node in tree if tree.out_degree(node) == 0} <= {*targets, *starts}
    assert all(data == graph.edges[tail, head] for tail, head, data in tree.edges(data=True))
    assert tree.size(cost) <= budget * (1 + 1e-9)
    assert math.isclose(solution.cost, tree.size(cost), abs_tol=1e-9)
    unique = compute_unique_distances(tree, starts, targets)
    assert all(math.isclose(solution.unique[t], unique[t], abs_tol=1e-9) for t in targets)
    assert math.isclose(solution.cd, min(unique.values()), abs_tol=1e-9)
