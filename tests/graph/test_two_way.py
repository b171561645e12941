"""Tests of the two-way metric against its definition, computed by enumerating simple paths."""

import math
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdgeo.graph.core.two_way import measure_two_way


def measure_edges(edges, starts, targets):
    """Measure `edges`, given as (tail, head, length, is_two_way) tuples."""
    tail, head, length, is_two_way = map(np.array, zip(*edges, strict=True))
    n_nodes = max(*tail, *head, *starts, *targets) + 1
    return measure_two_way(n_nodes, tail, head, length, starts, targets, is_two_way=is_two_way)


def measure_by_enumeration(edges, starts, targets):
    """Return U by the definition. Each edge gets a midpoint, so points between junctions count too."""
    graph = nx.DiGraph()
    graph.add_nodes_from(targets)
    graph.add_edges_from(("outside", start, {"weight": 0}) for start in starts)
    for index, (tail, head, length, is_two_way) in enumerate(edges):
        nx.add_path(graph, [tail, f"middle {index}", head], weight=length / 2)
        if is_two_way:
            nx.add_path(graph, [head, f"middle {index}", tail], weight=length / 2)

    reachable = {}
    for node in nx.descendants(graph, "outside"):
        routes = nx.all_simple_paths(graph, "outside", node)
        dominators = set.intersection(*(set(route[:-1]) for route in routes))
        reachable[node] = {node} | nx.descendants(nx.restricted_view(graph, dominators, []), node)
    distances = []
    for target in targets:
        ambiguous = {node for node in reachable if reachable[node] & (set(targets) - {target})} | set(starts)
        distances.append(nx.multi_source_dijkstra_path_length(graph, ambiguous).get(target, math.inf))
    return distances


@st.composite
def generate_networks(draw, is_two_way):
    """Draw a random tree with extra edges, including self-loops, parallel and zero-length edges."""
    n_nodes = draw(st.integers(3, 9))
    node = st.integers(0, n_nodes - 1)
    pairs = [(draw(st.integers(max(0, head - 3), head - 1)), head) for head in range(1, n_nodes)]
    pairs += draw(st.lists(st.tuples(node, node), max_size=4))
    edges = [(*pair, draw(st.integers(0, 9)), draw(is_two_way)) for pair in pairs]
    starts = draw(st.sampled_from([[0], [0], [1], [0, 2]]))
    return edges, starts, draw(st.lists(node, min_size=1, max_size=3, unique=True))


@given(generate_networks(st.just(True)))
def test_undirected_graphs_match_enumerated_paths(network):
    assert measure_edges(*network).warning_distance_m.tolist() == measure_by_enumeration(*network)


@settings(max_examples=200)
@given(generate_networks(st.booleans()))
def test_mixed_graphs_match_enumerated_paths(network):
    assert measure_edges(*network).warning_distance_m.tolist() == measure_by_enumeration(*network)


@settings(max_examples=50)
@given(generate_networks(st.just(False)))
def test_acyclic_graphs_match_paper_metric(network):
    edges, _, targets = network
    edges = [(min(a, b), max(a, b), length, False) for a, b, length, _ in edges if a != b]
    graph = nx.MultiDiGraph([(a, b, {"weight": length}) for a, b, length, _ in edges])
    expected = []
    for target in targets:
        deceptive = {0}.union(*({other} | nx.ancestors(graph, other) for other in targets if other != target))
        expected.append(nx.multi_source_dijkstra_path_length(graph, deceptive)[target])
    assert measure_edges(edges, [0], targets).warning_distance_m.tolist() == expected


@settings(max_examples=50)
@given(generate_networks(st.booleans()))
def test_adding_edge_never_increases_unique_distance(network):
    edges, starts, targets = network
    before, after = measure_edges(edges[:-1], starts, targets), measure_edges(edges, starts, targets)
    assert (after.warning_distance_m <= before.warning_distance_m).all()


@given(generate_networks(st.booleans()))
def test_final_path_is_dedicated_and_has_length_u(network):
    metrics = measure_edges(*network)
    for target_index in np.flatnonzero(np.isfinite(metrics.warning_distance_m)):
        path = metrics.final_paths[target_index]
        assert sum(network[0][edge][2] for edge in path) == metrics.warning_distance_m[target_index]
        assert metrics.leads_to[target_index, path].all()
        assert metrics.leads_to[:, path].sum() == len(path)


def test_one_way_path_through_dominator_adds_no_ambiguity():
    # From 2, target 5 can only be reached through 1, which every route to 2 has passed.
    edges = [(0, 1, 1), (1, 2, 10), (2, 3, 1), (2, 4, 1), (0, 4, 1), (4, 1, 1), (1, 5, 1)]
    metrics = measure_edges([(*edge, False) for edge in edges], [0], [3, 5])
    assert metrics.warning_distance_m.tolist() == [11, 1]
    assert metrics.last_ambiguous_node.tolist() == [1, 1]


def test_leads_to_includes_single_target_loop_and_excludes_dead_end():
    edges = [(0, 1, 5), (1, 2, 7), (1, 3, 10), (3, 4, 2), (4, 5, 2), (5, 3, 3), (4, 6, 50)]
    metrics = measure_edges([(*edge, True) for edge in edges], [0], [2, 5])
    assert metrics.warning_distance_m.tolist() == [7, 13]
    assert metrics.leads_to.astype(int).tolist() == [[1, 1, 0, 0, 0, 0, 0], [1, 0, 1, 1, 1, 1, 0]]


def test_long_path_does_not_exceed_recursion_limit():
    edges = [(a, b, 1, True) for a, b in pairwise(range(5000))] + [(10, 5000, 3, True)]
    assert measure_edges(edges, [0], [4999, 5000]).warning_distance_m == pytest.approx([4989, 3])
