"""Tests of the networkx interface: accepted inputs, results and errors."""

import doctest
import math
import pickle
import pkgutil
import subprocess
import sys

import networkx as nx
import pytest

import cdgeo.graph.core
from cdgeo.errors import CdgeoWarning, InputError
from cdgeo.graph import ceiling, grid, grids, measurement, random_instance, solve, solver, unique_distances
from cdgeo.graph.core.problem import UnreachableTargetError, make_problem

METHODS = ["auto", "reattachment", "random", "exact"]


def build_fork_graph(graph_class=nx.Graph):
    graph = graph_class(crs="EPSG:3857")
    graph.add_weighted_edges_from([("s", "x", 1), ("x", "a", 2), ("x", "b", 3), ("s", "b", 5), ("x", "x", 1)])
    graph.nodes["a"]["label"] = "Depot"
    return graph


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_solve_supports_every_graph_class_and_method(graph_class, method):
    graph = build_fork_graph(graph_class)
    result = solve(graph, "s", ["a", "b"], 8, method=method)
    assert (result.unique, result.cost) == ({"a": 3, "b": 5}, 8)
    assert set(result.tree.edges) == {("s", "x"), ("x", "a"), ("s", "b")}
    assert result.tree.nodes["a"] == {"label": "Depot"}
    assert result.tree.graph == {"crs": "EPSG:3857"}
    assert result.ceiling >= 3
    result.tree.edges["s", "x"]["weight"] = result.tree.nodes["a"]["label"] = None
    assert nx.utils.graphs_equal(graph, build_fork_graph(graph_class))


def test_solve_accepts_hashable_nodes_and_graph_view():
    names = {"s": (0, 0), "x": frozenset({1}), "a": object(), "b": 2.5}
    graph = nx.relabel_nodes(build_fork_graph(), names)
    graph.add_edge("hidden", (0, 0))
    result = solve(graph.subgraph(names.values()), (0, 0), iter([names["a"], 2.5]), 6)
    assert result.unique == {names["a"]: 2, 2.5: 3}


def test_multigraph_result_has_edge_keys_and_is_valid_seed():
    graph = build_fork_graph(nx.MultiDiGraph)
    graph.add_edge("x", "a", key="scenic", weight=4)
    result = solve(graph, "s", "ab", math.inf)
    assert result.tree.edges["x", "a"] == {"weight": 4, "key": "scenic"}
    assert solve(graph, "s", "ab", math.inf, method="reattachment", seed_tree=result.tree).cd == 5


def test_solve_uses_cost_for_budget_and_weight_for_cd():
    graph = build_fork_graph()
    nx.set_edge_attributes(graph, 0.5, "price")
    result = solve(graph, "s", "ab", 1.5, cost="price")
    assert (result.cd, result.cost) == (3, 1.5)


@pytest.mark.parametrize("method", METHODS)
def test_solve_accepts_graph_with_only_zero_length_edges(method):
    graph = grid(3, 3, triangulated=False)
    nx.set_edge_attributes(graph, 0, "weight")
    result = solve(graph, (0, 0), [(2, 0), (0, 2)], 0, method=method)
    assert (result.cd, result.cost, result.ceiling, result.forced) == (0, 0, 0, [])


def test_result_is_picklable():
    result = pickle.loads(pickle.dumps(solve(build_fork_graph(), "s", "ab", 8, method="reattachment")))
    assert (result.cd, result.ceiling, len(result.history[0].tree)) == (3, pytest.approx(3.5), 4)


@pytest.mark.parametrize(
    ("graph", "targets", "budget", "message"),
    [
        (nx.path_graph(5), [2, 4], 9, "through 2. Every route to 4 passes a target"),
        (nx.cycle_graph(9), [2, 3], 4, "through 2. A bypass exists: raise the budget"),
        (nx.cycle_graph(9), [0, 3], 9, "The start 0 is also a target"),
        (nx.empty_graph(1), [0], 0, "The start 0 is also a target"),
    ],
)
def test_forced_target_warning_names_target_and_cause(graph, targets, budget, message):
    with pytest.warns(CdgeoWarning, match=message):
        assert solve(graph, 0, targets, budget, weight=None).cd == 0


parametrize_entry_points = pytest.mark.parametrize(
    "call",
    [unique_distances, lambda *problem: solve(*problem, 9), lambda *problem: ceiling(*problem, 9)],
    ids=["unique_distances", "solve", "ceiling"],
)


@parametrize_entry_points
@pytest.mark.parametrize("value", [-1, math.nan, math.inf, None, "far", [1, 2]])
def test_invalid_weight_error_names_edge(call, value):
    graph = build_fork_graph(nx.DiGraph)
    graph.edges["x", "b"]["weight"] = value
    with pytest.raises(InputError, match=r"Edge \('x', 'b'\) has weight="):
        call(graph, "s", "ab")


@parametrize_entry_points
def test_missing_weight_error_lists_edge_attributes(call):
    graph = build_fork_graph(nx.MultiDiGraph)
    graph.add_edge("s", "a", length=4)
    with pytest.raises(InputError, match=r"Edge \('s', 'a'\) has no 'weight' attribute; it has \['length'\]"):
        call(graph, "s", "ab")


@parametrize_entry_points
@pytest.mark.parametrize(
    ("start", "targets", "message"),
    [
        ((1, 2), ["a"], r"start \(1, 2\) is not a node"),
        ("s", ["a", "z"], "target 'z' is not a node"),
        ("s", ["a", ["b"]], r"target \['b'\] is not a node"),
        ("s", ["a", "b", "a"], "target 'a' is listed twice"),
        ("s", "a", "Give a list of nodes"),
        ("s", [], "no start or no target"),
        ([], ["a"], "no start or no target"),
        ("x", ["a", "s"], "target 's' cannot be reached from 'x'"),
    ],
)
def test_invalid_start_or_target_error_names_node(call, start, targets, message):
    with pytest.raises(InputError, match=message):
        call(build_fork_graph(nx.DiGraph), start, targets)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "budget is -1"),
        ({"budget": math.nan}, "budget is nan"),
        ({"budget": "2x"}, "budget is '2x'"),
        ({"method": "best"}, "no method 'best'"),
        ({"restarts": 0}, "restarts is 0"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"seed": 1.5}, "seed is 1.5"),
        ({"seed_tree": "oak"}, "no seed tree 'oak'"),
        ({"seed_tree": nx.DiGraph([("a", "b")])}, r"edge \('a', 'b'\) is not in the graph"),
        ({"seed_tree": nx.DiGraph([("s", "b")])}, "does not reach the target 'a'"),
        ({"seed_tree": nx.Graph(["sx", "xa", "sb"])}, "costs 8, which is over the budget of 7"),
    ],
)
def test_invalid_option_error_names_option(options, message):
    with pytest.raises(InputError, match=message):
        solve(build_fork_graph(), "s", "ab", **{"budget": 7, **options})


def test_make_problem_accepts_mixed_one_way_and_two_way_edges():
    arrays = 3, [1, 2], [0, 1], [1, 1], [1, 1], [0]
    assert make_problem(*arrays, [1], is_two_way=[True, False]).cost_from_start.tolist() == [0, 1, math.inf]
    with pytest.raises(UnreachableTargetError) as error:
        make_problem(*arrays, [1, 2], is_two_way=[True, False])
    assert pickle.loads(pickle.dumps(error.value)).target_index == 1


def test_array_interface_does_not_import_networkx():
    modules = [module.name for module in pkgutil.iter_modules(cdgeo.graph.core.__path__, "cdgeo.graph.core.")]
    assert "cdgeo.graph.core.problem" in modules
    modules.append("cdgeo.graph.search.methods")  # imports every search method and bound
    code = f"import sys, {', '.join(modules)}; sys.exit('networkx' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_grid_matches_paper_geometry():
    rectangular, triangulated = (grid(4, 3, dx=3, dy=4, triangulated=flag) for flag in (False, True))
    assert (len(rectangular), rectangular.size(), len(triangulated), triangulated.size()) == (12, 17, 18, 41)
    position = nx.get_node_attributes(triangulated, "pos")
    assert position[2.5, 1.5] == (7.5, 6)
    assert all(w == math.dist(position[a], position[b]) for a, b, w in triangulated.edges(data="weight"))


@pytest.mark.filterwarnings("ignore:CD is 0")
def test_random_instance_is_deterministic_with_twice_mst_budget():
    instance = random_instance(8, 5, seed=3)
    assert instance[1:] == random_instance(8, 5, seed=3)[1:] != random_instance(8, 5, seed=4)[1:]
    assert len({instance.start, *instance.targets}) == 6
    assert instance.budget == 2 * solve(*instance, method="reattachment").history[0].cost


@pytest.mark.parametrize("module", [grids, measurement, solver])
def test_graph_doctests_pass(module):
    results = doctest.testmod(module)
    assert results.attempted > results.failed == 0


def test_public_names_are_importable_and_documented():
    assert all(getattr(cdgeo.graph, name).__doc__ for name in cdgeo.graph.__all__)
