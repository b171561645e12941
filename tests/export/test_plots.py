"""Scale accuracy, literal rendering of names and label legibility in the plan figure."""

import io
import itertools
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from PIL import Image

from cdgeo.errors import CdgeoWarning
from cdgeo.export import palette
from cdgeo.export.plots.plan_figure import draw_plan, render_plan_png
from tests.export import layouts


def draw_on_new_axes(layers):
    figure = FigureCanvasAgg(Figure(figsize=(9, 7))).figure
    return draw_plan(layers, figure.add_subplot())


def test_plan_png_contains_each_target_colour(saved_directory):
    pixels = np.asarray(Image.open(saved_directory / "plan.png").convert("RGB"))
    map_pixels = pixels[:, : pixels.shape[1] * 2 // 3]
    site_colours = palette.DRIVABLE, palette.lighten_colour(palette.TARGETS[0])
    road_colours = *palette.TARGETS[:3], palette.SHARED
    for colour in (*road_colours, *site_colours, palette.ALERT, palette.CONTAINMENT[0]):
        assert (map_pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=2).sum() > 100


@pytest.mark.parametrize("crs", [32611, 3857, 4326, 3423], ids=["UTM", "Mercator", "degrees", "feet"])
def test_scale_bar_is_accurate_on_both_axes_in_any_crs(crs):
    layers = layouts.reproject_layers(layouts.make_comb_layers(), crs)
    ax = draw_on_new_axes(layers)
    (bar,) = (line for line in ax.lines if line.get_gid() == "scale-bar")
    (label,) = (text.get_text() for text in ax.texts if text.get_text().endswith("\xa0m"))
    pixels_per_metre = np.ptp(ax.transAxes.transform(bar.get_xydata())[:, 0]) / float(label.split()[0])
    for road in layers.roads.itertuples():
        a, b = ax.transData.transform(road.geometry.coords)
        assert np.hypot(*(a - b)) / pixels_per_metre == pytest.approx(road.length_m, rel=0.002)


def test_draw_plan_unwraps_longitudes_at_antimeridian():
    ax = draw_on_new_axes(layouts.reproject_layers(layouts.make_comb_layers(origin=(179.999, -16.8)), 4326))
    assert np.ptp(ax.get_xlim()) < 0.02


def test_labels_do_not_overlap_and_include_critical_target():
    ax = draw_on_new_axes(layouts.make_comb_layers([f"Warehouse number {n}" for n in range(24)]))
    labels = [text for text in ax.texts if isinstance(text, Annotation)]
    boxes = [label.get_window_extent() for label in labels]
    assert labels[0].get_text() == "Warehouse number 0\n30\xa0s · 15\xa0s off road"
    assert len(labels) > 8
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_plan_png_ignores_user_style_and_math_syntax():
    layers = layouts.make_comb_layers([r"$\nonsense{$", *layouts.SPECIAL_CHARACTER_NAMES])
    with mpl.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        png_bytes = render_plan_png(layers)
        assert mpl.rcParams["text.usetex"]
    assert Image.open(io.BytesIO(png_bytes)).getpixel((0, 0))[:3] == (255, 255, 255)


def test_plan_png_warns_once_for_missing_glyphs():
    with pytest.warns(CdgeoWarning, match="No installed font") as caught:
        render_plan_png(layouts.make_comb_layers(["A\U000efff0", "B\U000efff1"]))
    assert len(caught) == 1


def test_view_extent_fits_layout_on_large_site():
    layers = layouts.make_comb_layers()
    large = replace(layers, boundary=layers.boundary.set_geometry(layers.boundary.buffer(5000)))
    assert 800 < np.ptp(draw_on_new_axes(large).get_xlim()) < 2000
