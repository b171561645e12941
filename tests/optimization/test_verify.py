import functools

import numpy as np
import pytest
import shapely
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from shapely import LineString, box

from cdgeo import RoadRules
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.grid import ExistingRoads
from cdgeo.optimization.verify import VerificationContext, find_violations
from cdgeo.site.terrain.model import Raster, Terrain

TRUNK = [(0, 0), (100, 0)]
SLOPE = Terrain(Raster(-500, -500, 1000, np.array([[0.0, 0.0], [150.0, 150.0]])))  # 15% towards the north


@functools.cache
def build_open_mesh():
    """Return nodes 10 m apart, and the adjacency matrix of pairs within 25 m."""
    nodes = np.mgrid[0:400:10, -400:400:10].reshape(2, -1).T.astype(float)
    tree = KDTree(nodes)
    return nodes, csr_array(tree.sparse_distance_matrix(tree, 25))


def find_violated_rules(*branches, terrain=None, shortest=300, existing=(), building=None, **rules):
    lines = np.array([LineString(line) for line in (TRUNK, *branches)])
    buildable_area = BuildableArea(box(-10, -400, 400, 400), box(40, 10, 60, 30), 6.0, shapely.Polygon())
    ends = np.array([b[-1] for b in branches if b[-1] not in [other[0] for other in branches]], float)
    doors = shapely.points(ends)
    target_geometries = np.array([building or doors[0], *doors[1:]])
    all_false = np.zeros(len(existing), bool)
    roads = ExistingRoads(np.array([LineString(line) for line in existing], object), all_false, all_false)
    context = VerificationContext(
        buildable_area,
        terrain or Terrain(),
        np.zeros((1, 2)),
        target_geometries,
        doors,
        roads,
        np.full(len(ends), shortest),
        *build_open_mesh(),
    )
    rules = RoadRules(**{"separation": 20, "max_winding": None} | rules)
    violations = find_violations(lines, np.zeros(len(lines), bool), ends, rules, context)
    return {violation.rule for violation in violations}


def make_radial_branches(*degrees):
    return [[(100, 0), (100 + 150 * np.cos(angle), 150 * np.sin(angle))] for angle in np.radians(degrees)]


def make_two_forks(spacing_m):
    second = (100 + spacing_m, 0)
    return [[(100, 0), (100, 200)], [(100, 0), second], [second, (300, 0)], [second, (100 + spacing_m, -200)]]


def make_quarter_turn(radius_m, step=4.5):
    angle = np.radians(np.arange(0, 90.1, step))
    return [(100, 0), *zip(200 + radius_m * np.sin(angle), radius_m - radius_m * np.cos(angle), strict=True)]


def test_simple_fork_has_no_violations():
    assert find_violated_rules(*make_radial_branches(31, -31)) == set()


@pytest.mark.parametrize(
    ("branches", "options", "rule"),
    [
        ([[(100, 0), (300, 25)], [(100, 0), (300, -25)]], {"junction_angle": None}, "separation"),
        (
            [[(100, 0), (150, 5), (150, -5), (130, 9)]],
            {"min_radius": None, "separation": None, "junction_angle": None},
            "separation",
        ),
        ([[(100, 0), (62, 32)]], {"separation": None}, "width"),
        ([[(100, 0), (401, 0)]], {}, "width"),
        ([make_quarter_turn(11.5)], {}, "min_radius"),
        ([make_quarter_turn(50, step=6)], {}, "min_radius"),
        ([[(100, 0), (301, 0)]], {"shortest": 150}, "max_detour"),
        ([[(100, 0), (300, 100)], [(100, 0), (110, -30)]], {"standoff": 40}, "standoff"),
        (make_radial_branches(45, -45), {"standoff": 40, "building": box(90, 30, 190, 200)}, "standoff"),
        (make_radial_branches(29, -29), {}, "junction_angle"),
        (
            make_radial_branches(125),
            {"existing": [[(100, -99), (100, 0), (100, 99)]], "min_radius": None},
            "junction_angle",
        ),
        (make_radial_branches(-100, -33, 33, 100), {}, "junction_angle"),
        (make_two_forks(29), {}, "junction_spacing"),
        (make_radial_branches(0), {"existing": [[(25, -99), (25, 5)]]}, "junction_spacing"),
        (make_radial_branches(0), {"existing": [[(100, -50), (250, 50)]]}, "junction_angle"),
        ([[(100, 0), (200, 100)]], {"terrain": SLOPE}, "max_grade"),
    ],
)
def test_find_violations_reports_only_violated_rule(branches, options, rule):
    assert find_violated_rules(*branches, **options) == {rule}


def test_values_just_within_limits_have_no_violations():
    assert find_violated_rules(make_quarter_turn(12.01)) == set()
    assert find_violated_rules(*make_two_forks(30.1)) == set()
    assert find_violated_rules(*make_radial_branches(-90, 0, 90)) == set()
    assert find_violated_rules([(100, 0), (200, 80)], terrain=SLOPE) == set()


@pytest.mark.parametrize(("limit", "expected"), [(1.2, {"max_winding"}), (1.45, set())])
def test_right_angle_dedicated_approach_has_winding_ratio_sqrt_two(limit, expected):
    right_angle, other = [(100, 0), (100, 200), (300, 200)], [(100, 0), (300, -100)]
    assert find_violated_rules(right_angle, other, min_radius=None, max_winding=limit) == expected
