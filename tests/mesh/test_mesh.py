import warnings

import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import LineString, Point, affinity, box

from cdgeo import CdgeoWarning, InputError
from cdgeo.mesh.build import CostSurface, build_mesh
from cdgeo.mesh.buildable_area import compute_buildable_area
from cdgeo.mesh.grid import PATTERNS, ExistingRoads, clip_grid, insert_points
from cdgeo.mesh.routes import compute_shortest_routes
from cdgeo.site.terrain.model import Terrain
from tests.local_sites import build_local_site

BOUNDARY = box(-500, -300, 500, 300)


def build_mesh_and_routes(site, **options):
    buildable_area = compute_buildable_area(site, 6.0, Terrain())
    mesh = build_mesh(site, buildable_area, CostSurface(Terrain()), **options)
    return mesh, compute_shortest_routes(mesh, list(mesh.targets[:, None]), buildable_area, Terrain(), None)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from(["square", "triangulated"]), st.floats(15, 300))
def test_grid_is_connected_planar_and_inside_area_for_any_cell_size(seed, pattern, cell_size_m):
    rng = np.random.default_rng(seed)
    obstacles = shapely.linestrings(rng.uniform(-120, 120, (5, 2, 2)))
    parts = shapely.get_parts(
        box(-100, -100, 100, 100).difference(shapely.union_all(shapely.buffer(obstacles, 3)))
    )
    area = max(parts, key=lambda part: part.area)
    points = rng.uniform(-100, 100, (30, 2))
    points = np.vstack(
        [points[shapely.contains_xy(area, *points.T)][:4], area.exterior.interpolate(7.0).coords]
    )

    grid, nodes = insert_points(clip_grid(area, cell_size_m, PATTERNS[pattern]), points, area, cell_size_m)

    edges = shapely.multilinestrings(shapely.linestrings(grid.xy[grid.ends]))
    assert area.buffer(1e-6).covers(edges)
    assert edges.is_simple
    assert set(nodes) <= nx.node_connected_component(nx.Graph(grid.ends.tolist()), nodes[0])
    assert grid.xy[nodes] == pytest.approx(points, abs=1e-3)


def test_clip_grid_without_obstacles_matches_paper_triangulation():
    grid = clip_grid(box(0, 0, 100, 100), 10, PATTERNS["triangulated"])
    inner = (abs(grid.xy - 50) < 35).all(axis=1)
    lengths = np.hypot(*np.diff(grid.xy[grid.ends[inner[grid.ends].all(axis=1)]], axis=1)[:, 0].T)
    assert set(np.bincount(grid.ends.ravel())[inner]) == {4, 8}
    assert set(lengths.round(6)) == {10, round(50**0.5, 6)}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_grid_path_stretch_is_within_pattern_maximum(pattern):
    grid = clip_grid(box(0, 0, 300, 300), 10, PATTERNS[pattern])
    graph = nx.Graph()
    graph.add_weighted_edges_from((a, b, np.hypot(*(grid.xy[a] - grid.xy[b]))) for a, b in grid.ends)
    inner = np.flatnonzero((abs(grid.xy - 150) < 130).all(axis=1))
    source = max(inner, key=graph.degree)
    route = nx.single_source_dijkstra_path_length(graph, source)
    stretch = max(route[n] / np.hypot(*(grid.xy[n] - grid.xy[source])) for n in inner if n != source)
    assert 0.995 * PATTERNS[pattern].max_stretch < stretch <= PATTERNS[pattern].max_stretch


def test_clip_grid_preserves_existing_roads_and_does_not_node_bridges():
    lines = np.array([LineString([(-20, 31), (55, 47), (130, 12)]), LineString([(5, 80), (95, 83)])])
    roads = ExistingRoads(lines, np.array([False, False]), np.array([False, True]))
    grid = clip_grid(box(0, 0, 100, 100), 10, PATTERNS["triangulated"], roads)
    edges = shapely.linestrings(grid.xy[grid.ends])
    assert shapely.length(edges[grid.road == 0]).sum() == pytest.approx(lines[0].length)
    assert shapely.multilinestrings(edges[grid.road != 1]).is_simple
    assert (grid.road == 1).sum() == 1


def test_default_cell_size_gives_about_50_000_nodes():
    mesh, _ = build_mesh_and_routes(build_local_site(BOUNDARY, [(-400, 0)], [(400, 0)]))
    assert 45_000 < len(mesh.xy) < 56_000


@pytest.mark.parametrize("cell_size_m", [20, 150])
@pytest.mark.parametrize("angle_deg", [0, 23])
def test_thin_wall_is_passable_only_through_gap_wider_than_road(cell_size_m, angle_deg):
    start, target = (affinity.rotate(Point(x, 0), angle_deg, origin=(0, 0)).coords[0] for x in (-100, 100))

    def compute_route_length(gap_m):
        wall = box(-0.1, -250, 0.1, 900).difference(box(-1, -gap_m / 2, 1, gap_m / 2))
        site = build_local_site(BOUNDARY, [start], [target], [affinity.rotate(wall, angle_deg, (0, 0))])
        return build_mesh_and_routes(site, cell_size_m=cell_size_m)[1][0]

    assert compute_route_length(gap_m=6.2) < 230
    assert compute_route_length(gap_m=5.9) > 540


def test_shortest_route_around_disc_matches_geodesic_length():
    site = build_local_site(BOUNDARY, [(-300, 0)], [(300, 0)], [Point(0, 0).buffer(97, 64)])
    _, (route,) = build_mesh_and_routes(site, cell_size_m=15)
    assert route == pytest.approx(2 * np.sqrt(300**2 - 100**2) + 200 * np.arcsin(1 / 3), rel=0.003)


def test_build_mesh_places_targets_at_point_or_nearest_polygon_side():
    fence = LineString([(0, -300), (0, 200)])
    site = build_local_site(BOUNDARY, [(-400, -200)], [(33.3, 7.7), box(200, -200, 240, 100)], [fence])
    mesh, _ = build_mesh_and_routes(site, cell_size_m=20)
    point, door = mesh.xy[mesh.targets]
    assert point == pytest.approx([33.3, 7.7], abs=0.1)
    assert Point(door).distance(box(200, -200, 240, 100)) == pytest.approx(3, abs=0.35)
    assert Point(door).distance(Point(200, 100)) < 6  # the corner nearest the end of the fence


@pytest.mark.parametrize("other", [box(300, -200, 340, -160), (301.3, -170.7)])
def test_cached_shortest_paths_match_recomputed_paths(other):
    site = build_local_site(BOUNDARY, [(-490, 0)], [box(200, 100, 260, 140), other])
    mesh, _ = build_mesh_and_routes(site, cell_size_m=20)
    assert np.array_equal(mesh.shortest_paths, mesh.compute_shortest_paths(mesh.length))


def test_terminals_outside_buildable_area_are_moved_with_warning():
    site = build_local_site(BOUNDARY, [(-510, 0)], [(110, 0)], [box(100, -50, 200, 50)])
    with pytest.warns(CdgeoWarning) as records:
        mesh, _ = build_mesh_and_routes(site, cell_size_m=30)
    assert [str(record.message)[-13:] for record in records] == ["moved 10.0 m.", "moved 13.0 m."]
    assert mesh.xy[mesh.targets[0]] - mesh.xy[mesh.starts[0]] == pytest.approx([597, 0], abs=0.1)


def test_start_on_fence_is_placed_on_target_side():
    site = build_local_site(BOUNDARY, [(-101, 0)], [(0, 0)], [box(-100, -100, 100, 100).exterior])
    with warnings.catch_warnings(action="ignore"):
        mesh, _ = build_mesh_and_routes(site, cell_size_m=30)
    assert mesh.xy[mesh.starts[0]] == pytest.approx([-97, 0], abs=0.1)


@pytest.mark.parametrize("target", [(300, 0), box(290, -10, 310, 10)])
def test_unreachable_target_error_names_enclosing_obstacle(target):
    site = build_local_site(
        BOUNDARY, [(-400, 0)], [(0, 0), target], [box(-50, 50, 0, 90), Point(300, 0).buffer(60).exterior]
    )
    with pytest.raises(
        InputError, match=r"'T2' is cut off from every start by 'X2'\. Leave a gap more than 6 m"
    ):
        build_mesh_and_routes(site, cell_size_m=30)


def test_build_mesh_rejects_targets_moved_to_same_point():
    site = build_local_site(BOUNDARY, [(-400, 0)], [(110, 0), (120, 0)], [box(100, -50, 200, 50)])
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=r"'T1' and target 'T2'"):
        build_mesh_and_routes(site, cell_size_m=30)


def test_build_mesh_rejects_start_far_outside_boundary():
    with pytest.raises(InputError, match=r"'S1'.* outside the boundary"):
        build_mesh_and_routes(build_local_site(BOUNDARY, [(-900, 0)], [(0, 0)]))


def test_build_mesh_rejects_tiny_cell_size_and_suggests_default():
    with pytest.raises(InputError, match=r"12,0\d\d\.\d million nodes.*--cell 4\.9m"):
        build_mesh_and_routes(build_local_site(BOUNDARY, [(-400, 0)], [(400, 0)]), cell_size_m=0.01)
