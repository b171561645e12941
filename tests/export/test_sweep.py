"""The files of a sweep."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from cdgeo.errors import InputError
from cdgeo.export.output_directory import SWEEP_FILES
from cdgeo.export.plots.chart import draw_sweep
from cdgeo.export.sweep import save_sweep
from tests.export import layouts


def test_save_sweep_writes_every_point_and_layout(tmp_path):
    table, plans = layouts.make_sweep()
    assert [path.name for path in save_sweep(table, plans, tmp_path)] == list(SWEEP_FILES)

    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sweep.csv"), table)
    roads = gpd.read_file(tmp_path / "sweep.gpkg", layer="roads")
    targets = gpd.read_file(tmp_path / "sweep.gpkg", layer="targets")
    assert roads.length.groupby(roads["layout"]).sum().tolist() == pytest.approx(table["cost"].tolist())
    assert targets.groupby("budget")["unique_m"].min().to_dict() == {900: 100, 1200: 200, 1500: 300}
    assert "barrier_lines" not in gpd.list_layers(tmp_path / "sweep.gpkg")["name"].tolist()
    with pytest.raises(InputError, match="--overwrite"):
        save_sweep(table, plans, tmp_path)


def test_sweep_chart_has_curve_and_upper_bound_per_detour_limit():
    table, _ = layouts.make_sweep()
    unconstrained = table.assign(
        max_detour=np.nan,
        cd_m=table["cd_m"] + 50,
        warning_s=table["warning_s"] + 5,
        ceiling_m=table["ceiling_m"] + 50,
    )
    ax = draw_sweep(pd.concat([table, unconstrained]), layouts.make_comb_layers(), Figure().add_subplot())
    assert {line.get_label(): line.get_xydata().tolist() for line in ax.lines} == {
        "Ceiling: detour up to 2×": [[0.85, 120], [1.15, 220], [1.45, 320]],
        "Ceiling: any detour": [[0.85, 170], [1.15, 270], [1.45, 370]],
        "Detour up to 2×": [[0.85, 100], [1.15, 200], [1.45, 300]],
        "Detour up to 2×, off road": [[0.85, 50], [1.15, 100], [1.45, 150]],
        "Any detour, off road": [[0.85, 50], [1.15, 100], [1.45, 150]],
        "Any detour": [[0.85, 150], [1.15, 250], [1.45, 350]],
    }


def test_sweep_chart_plots_weighted_distance_with_unequal_response_times():
    table, _ = layouts.make_sweep()
    table = table.assign(weighted_cd_m=[110, 210, 310])
    ax = draw_sweep(table, layouts.make_comb_layers(), Figure().add_subplot())
    assert ax.lines[0].get_ydata().tolist() == [110, 210, 310]
    assert "weighted by need" in ax.get_ylabel()
