"""Colour distinguishability and target ranking."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from cdgeo.export import palette
from tests.export import layouts

LINEAR_RGB_TO_XYZ = [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
VISION_MATRICES = {  # on linear RGB: Machado, Oliveira and Fernandes's simulations at full severity
    "typical": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def simulate_colour_vision(colours, vision_matrix):
    """Return CIELAB coordinates, in which about 2.3 is a just noticeable difference."""
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255
    linear = np.where(rgb < 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    xyz = np.clip(linear @ np.transpose(vision_matrix), 0, 1) @ np.transpose(LINEAR_RGB_TO_XYZ)
    x, y, z = np.cbrt(xyz / np.sum(LINEAR_RGB_TO_XYZ, axis=1)).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISION_MATRICES)
def test_road_colours_are_distinct_under_each_vision_deficiency(vision):
    colours = [*palette.TARGETS, palette.SHARED, palette.GROUND]
    assert pdist(simulate_colour_vision(colours, VISION_MATRICES[vision])).min() > 15


def test_target_colours_differ_between_neighbours_when_reused():
    layers = layouts.make_comb_layers([str(n) for n in range(60)], branch_length_m=100)
    colours = palette.assign_target_colours(layers)
    assert len(set(colours[: len(palette.TARGETS)])) == len(palette.TARGETS)
    distances = layers.targets.geometry.apply(layers.targets.distance).to_numpy()
    nearest = np.argsort(distances, axis=1)[:, 1]
    assert all(colours[row] != colours[other] for row, other in enumerate(nearest))


def test_rank_targets_orders_by_warning_time_or_its_ratio_to_response_time():
    layers = layouts.make_comb_layers()
    assert layers.rank_targets() == [0, 1, 2]
    weighted = replace(
        layers,
        targets=layers.targets.assign(response_s=[10, 70, 40]),
        summary=layers.summary | {"weighted_cd_m": 350, "weakest": "Lab"},
    )
    assert weighted.rank_targets() == [1, 2, 0]
