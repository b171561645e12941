"""The closure search, compared with exhaustive enumeration."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cdgeo
from cdgeo.network.measured import measure_network
from cdgeo.network.snapping import snap_site
from cdgeo.optimization.closures import branch_and_bound
from cdgeo.optimization.closures.best_tree import find_best_tree
from cdgeo.optimization.closures.closure_graph import build_closure_graph
from cdgeo.optimization.closures.evaluation import allocate_workspace, evaluate_closures
from cdgeo.optimization.closures.zones import find_zones
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site.terrain.model import Terrain
from tests.network.sites import find_round_trip_nodes, make_grid_site, make_road_site


def measure_site(site):
    return measure_network(snap_site(site), Terrain())


def enumerate_best_score(existing, target_weights, max_detour):
    """Return the best score over every combination of one simple path to each target."""
    roads, graph = existing.snapped.network, nx.DiGraph()
    edges = zip(roads.tail, roads.head, existing.profile.length, roads.oneway, strict=True)
    for tail, head, length, oneway in edges:
        graph.add_edges_from([(tail, head), (head, tail)][: 1 if oneway else 2], length=length)

    def compute_path_length(path):
        return nx.path_weight(graph, path, "length")

    start, limits = existing.snapped.start_nodes[0], existing.metrics.route_length_m * max_detour + 1e-6
    candidate_paths = [
        [path for path in nx.all_simple_paths(graph, start, target) if compute_path_length(path) <= limit]
        for target, limit in zip(existing.snapped.targets, limits, strict=True)
    ]
    best = 0.0
    for paths in product(*candidate_paths):
        parents = {pair for path in paths for pair in nx.utils.pairwise(path)}
        if len(parents) == len({head for _, head in parents}):
            shared = [{node for other in paths if other is not path for node in other} for path in paths]
            legs = [
                path[len(shared_nodes.intersection(path)) - 1 :]
                for path, shared_nodes in zip(paths, shared, strict=True)
            ]
            best = max(best, min(np.array([*map(compute_path_length, legs)]) / target_weights))
    return best


def make_closure_graph(site, existing, max_route_m):
    boundary, geometries = site.boundary.union_all(), site.targets.geometry.to_numpy()
    length, ones = existing.profile.length, np.ones(len(geometries))
    return build_closure_graph(
        existing.snapped, boundary, geometries, length, ones, max_route_m * ones, may_split=True
    )


def design_closures(site, max_detour=None):
    return cdgeo.design(site, new_roads=False, aim="road", rules=cdgeo.RoadRules(max_detour=max_detour))


@pytest.mark.parametrize(("seed", "max_detour"), [(0, 1.5), (1, 1.5), (2, 2), (3, 1.2), (1, 100)])
def test_branch_and_bound_matches_enumeration(seed, max_detour):
    existing = measure_site(make_grid_site(seed, size=4, oneway_share=0.5 * (seed % 2)))
    target_weights = np.array([1, 0.6, 1])
    max_route_m = max_detour * existing.metrics.route_length_m
    result = find_best_tree(existing, target_weights, max_route_m, np.inf, "auto", SearchOptions())
    tree_metrics = existing.snapped.with_closed_edges(~result.edges).compute_metrics(existing.profile.length)
    assert result.upper_bound == pytest.approx(enumerate_best_score(existing, target_weights, max_detour))
    assert (tree_metrics.warning_distance_m / target_weights).min() == pytest.approx(result.upper_bound)


@pytest.mark.parametrize("seed", [0, 2])
def test_annealing_alone_is_within_two_percent_of_optimum(seed, monkeypatch):
    site = make_grid_site(seed, size=4)
    monkeypatch.setattr(branch_and_bound, "MAX_TRIALS", 1)
    plan, best = design_closures(site, 2), enumerate_best_score(measure_site(site), np.ones(3), 2)
    assert 0.98 * best <= plan.cd <= best + 1e-6 <= plan.ceiling + 2e-6


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6))
def test_compiled_metrics_match_reported_metrics(seed):
    site = make_grid_site(seed, size=4, oneway_share=0.5)
    existing = measure_site(site)
    closure_graph, length = make_closure_graph(site, existing, np.inf), existing.profile.length
    workspace, rng = allocate_workspace(closure_graph), np.random.default_rng(seed)
    for closed in rng.random((10, len(length))) < 0.07:
        after = existing.snapped.with_closed_edges(closed)
        is_connected = (after.find_reachable_nodes() & after.find_nodes_reaching(after.start_nodes)).all()
        violations = evaluate_closures(closure_graph, np.append(closed, False), workspace)
        assert (violations.lost_count == 0) == is_connected
        if is_connected:
            expected_m = after.compute_metrics(length).warning_distance_m
            assert workspace.warning_distance_m == pytest.approx(expected_m)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_dominators_match_networkx(seed):
    site = make_grid_site(seed, size=6, oneway_share=0.5)
    existing = measure_site(site)
    roads, closure_graph = existing.snapped.network, make_closure_graph(site, existing, 1.0)
    workspace, closed = allocate_workspace(closure_graph), np.zeros(len(roads.tail) + 1, bool)
    super_source = len(roads.xy)
    for edge in np.random.default_rng(seed).permutation(len(roads.tail)):
        closed[edge] = True
        if evaluate_closures(closure_graph, closed, workspace).lost_count:
            closed[edge] = False
            continue
        is_open, is_two_way = ~closed[:-1], ~closed[:-1] & ~roads.oneway
        graph = nx.DiGraph((super_source, source) for source in existing.snapped.sources)
        graph.add_edges_from(zip(roads.tail[is_open], roads.head[is_open], strict=True))
        graph.add_edges_from(zip(roads.head[is_two_way], roads.tail[is_two_way], strict=True))
        dominators = nx.immediate_dominators(graph, super_source)
        expected = [dominators[node] for node in range(super_source)]
        assert workspace.tree["dominator"][:super_source].tolist() == expected
    assert closed.any()


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_closures_preserve_strong_connectivity_with_oneway_streets(seed):
    plan = design_closures(make_grid_site(seed, size=4, oneway_share=0.7, any_oneway=True))
    open_roads = plan.roads[~plan.roads["closed"]]
    assert find_round_trip_nodes(plan, open_roads) >= find_round_trip_nodes(plan, plan.roads)
    assert plan.cd >= plan.summary["before"]["cd_m"] - 1e-6


def make_two_avenue_site(streets, **fields):
    """Return a site with two avenues from the start, a target at the end of each, and extra `streets`."""
    roads = {"east": [(0, 0), (400, 0)], "north": [(0, 0), (0, 400)]} | streets
    flags = {name: [False] * 2 + values for name, values in fields.items()}
    return make_road_site([*roads.values()], [(400, 0), (0, 400)], name=[*roads], **flags)


def test_bottleneck_closure_replaces_three_side_road_closures():
    sides = {f"side {x}": [(x, 0), (200, 200)] for x in (100, 200, 300)}
    plan = design_closures(make_two_avenue_site(sides | {"neck": [(200, 200), (0, 200)]}), 1)
    assert plan.closures["road"].tolist() == ["neck"]


def test_required_oneway_street_stays_open():
    streets = {"entry": [(300, 0), (200, 200)], "exit": [(200, 200), (0, 200)]}
    site = make_two_avenue_site(streets, oneway=[True, True])
    plan = design_closures(site, 1)
    assert (plan.cd, len(plan.closures)) == (pytest.approx(100), 0)
    snapped = snap_site(site)
    zone, _ = find_zones(snapped, site.boundary.union_all(), None, may_split=False)
    assert len(set(zone[snapped.network.oneway])) == 1 and zone[snapped.network.oneway].all()


def test_keep_open_road_is_not_closed():
    streets = {"kept": [(300, 0), (200, 200)], "other": [(200, 200), (0, 200)]}
    plan = design_closures(make_two_avenue_site(streets, keep_open=[True, False]), 1)
    assert plan.closures["road"].tolist() == ["other"]
    assert design_closures(make_two_avenue_site(streets, keep_open=[True, True]), 1).closures.empty


def test_car_park_is_closed_only_at_entrances():
    entrances = {f"gate {x}": [(x, 0), (x, 100)] for x in (200, 300)}
    entrances |= {f"door {y}": [(0, y), (100, y)] for y in (200, 300)}
    aisles = {
        "south": [(200, 100), (300, 100)],
        "west": [(100, 200), (100, 300)],
        "link": [(200, 100), (100, 200)],
    }
    closed_roads = []
    for is_car_park in (False, True):
        site = make_two_avenue_site(entrances | aisles, car_park=[False] * 4 + [is_car_park] * 3)
        closed_roads.append(set(design_closures(site, 1).closures["road"]))
    assert closed_roads[0] == {"link"}
    assert closed_roads[1] in ({"gate 200", "gate 300"}, {"door 200", "door 300"})


@pytest.mark.parametrize(("offset_m", "expected_count"), [(6, 0), (12, 1)])
def test_closure_requires_two_percent_gain(offset_m, expected_count):
    site = make_two_avenue_site({"corner": [(offset_m, 0), (0, offset_m)]})
    assert len(design_closures(site, 1).closures) == expected_count


def test_closure_reports_detour_length():
    streets = {"short": [(300, 0), (300, 100)], "long": [(300, 100), (0, 500), (0, 400)]}
    site = make_two_avenue_site(streets, keep_open=[False, True])
    (closure,) = design_closures(site, 1).closures.itertuples()
    assert (closure.road, closure.extra_m) == ("short", pytest.approx(400 + 100 + 500 - 400))
