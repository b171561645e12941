"""Small random problems, for property tests."""

import math
import random
from typing import NamedTuple

import networkx as nx
import pytest
from hypothesis import strategies as st

import cdgeo.graph
from cdgeo.graph.convert import build_edge_list
from cdgeo.graph.core.problem import make_problem

allow_forced_targets = pytest.mark.filterwarnings("ignore:CD is 0")


class GraphCase(NamedTuple):
    graph: nx.Graph
    starts: list
    targets: list
    budget: float
    cost: str

    def solve(self, **options):
        return cdgeo.graph.solve(*self[:4], cost=self.cost, **options)

    def to_problem(self, target_weights=None):
        edges = build_edge_list(self.graph)
        arrays = edges.tail, edges.head, edges.read_weights("weight"), edges.read_weights(self.cost)
        starts = edges.get_node_indices(self.starts, "start")
        targets = edges.get_node_indices(self.targets, "target")
        options = {"is_two_way": not self.graph.is_directed(), "target_weights": target_weights}
        return make_problem(len(self.graph), *arrays, starts, targets, **options)


def make_case(seed, n_nodes, *, directed, n_starts, n_targets, priced, budget_factor):
    """Build a graph in which the starts reach every node. Lengths tie and may be 0; prices never tie."""
    rng = random.Random(seed)
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(range(n_nodes))
    graph.add_edges_from((rng.randrange(node), node) for node in range(1, n_nodes))
    graph.add_edges_from(rng.sample(range(n_nodes), 2) for _ in range(n_nodes * (1 + directed)))
    for *_, data in graph.edges(data=True):
        data.update(weight=rng.choice([0, 1, 1, 2, 3, 5, 0.1, 0.7]), price=rng.uniform(0.1, 4))
    starts, cost = list(range(n_starts)), "price" if priced else "weight"
    targets = rng.sample(range(n_starts, n_nodes), min(n_targets, n_nodes - n_starts))
    tree_cost = cdgeo.graph.reduce_to_tree(graph, starts, targets, cost=cost).cost
    budget = math.inf if budget_factor is None else tree_cost * budget_factor
    return GraphCase(graph, starts, targets, budget, cost)


def generate_cases(min_nodes, max_nodes):
    return st.builds(
        make_case,
        st.integers(0, 10**6),
        st.integers(min_nodes, max_nodes),
        directed=st.booleans(),
        n_starts=st.sampled_from([1, 1, 2]),
        n_targets=st.sampled_from([2, 3, 4, 1]),
        priced=st.booleans(),
        budget_factor=st.sampled_from([1.5, 1, 1.2, 3, None]),
    )
