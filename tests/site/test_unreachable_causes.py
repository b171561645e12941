"""The causes that are reported for a target that no road reaches."""

import re

import pytest

from cdgeo.network.gaps import describe_unreachable
from cdgeo.network.snapping import snap_site
from tests.network.sites import make_road_site

TARGETS = [(700, 180), (700, -180)]
ROAD_TO_B = [(0, 0), (100, 0), (100, -180), (600, -180), (700, -180)]
LINK, DRIVEWAY = [(600, -180), (600, 180)], [(600, 180), (700, 180)]
GAP = r"the road there stops 3\.0 m short .* at longitude 9\.007.*\. Alternatively, "
CLOSED = {"closures": [(600, 0)]}


@pytest.mark.parametrize(
    ("new_road_end", "options", "expected"),
    [
        ((597, 180), CLOSED, GAP + "closures block"),
        ((597, 100), CLOSED, GAP + "closures block"),
        ((597, -100), CLOSED, "closures block"),
        ((570, 180), CLOSED, "closures block"),
        ((597, 180), {"oneway": [False, True, False, False]}, GAP + "one-way roads"),
        ((570, 180), CLOSED | {"oneway": [False, True, False, False]}, "closures block .* Also, one-way"),
    ],
)
def test_undershoot_is_reported_first_if_closing_it_would_connect_target(new_road_end, options, expected):
    new_road = [(100, 0), (100, new_road_end[1]), new_road_end]
    site = make_road_site([ROAD_TO_B, LINK[::-1], DRIVEWAY, new_road], TARGETS, **options)
    assert re.match(f"No road reaches target 'A': {expected}", describe_unreachable(site, snap_site(site)))
