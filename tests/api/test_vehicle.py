"""Results and designs for a design-basis vehicle at maximum acceleration."""

import math
from pathlib import Path

import numpy as np
import pytest
from shapely import box
from typer.testing import CliRunner

import cdgeo
from cdgeo.api.parameter_files import read_vehicle
from cdgeo.cli import app
from cdgeo.errors import InputError, NoLayoutError
from cdgeo.export import rows, sentences
from cdgeo.model.vehicle_limits import VEHICLES
from tests import tiny
from tests.local_sites import build_local_site
from tests.network.sites import CRS, make_grid_site, make_road_site

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")

CAR, TRUCK, ENTRY_SPEED_MPS = VEHICLES["car"], VEHICLES["truck"], 50 / 3.6
QUICK = {"tuning": {"rounds.work": 2000, "secured.attempts": 2, "secured.steps": 3}, **tiny.QUICK}
VAN_TOML = "acceleration = 2.5\nbraking = 8\nfriction = 0.8\ntop_speed_kmh = 120\n"


def make_junction_site(**fields):
    """Return a site with straight approaches of 300 m and 60 m, in opposite directions from a junction."""
    roads = [[(0, -100), (0, 0)], [(0, 0), (300, 0)], [(0, 0), (-60, 0)]]
    return make_road_site(roads, [(300, 0), (-60, 0)], [(0, -100)], **fields)


def make_obstructed_site():
    """Return a site in which the road to T1 must bend around a long building."""
    return build_local_site(
        box(-250, -150, 250, 150), [(-240, 0)], [(60, 100), (200, -80)], [box(-120, 40, 120, 70)]
    )


def test_default_result_has_car_metrics_and_constant_speed_warning_time():
    plan = cdgeo.evaluate(make_junction_site())
    expected_s = [CAR.compute_travel_time(length, ENTRY_SPEED_MPS) for length in (300, 60)]
    assert plan.targets["flat_out_s"].tolist() == pytest.approx(expected_s, rel=1e-4)
    assert plan.targets["arrival_kmh"].tolist() == pytest.approx(
        [130, 3.6 * math.sqrt(ENTRY_SPEED_MPS**2 + 420)], rel=1e-4
    )
    assert (plan.summary["flat_out_s"], plan.summary["warning_s"]) == pytest.approx(
        (expected_s[1], 4.32), rel=1e-4
    )
    assert plan.summary["vehicle"] == {"acceleration": 3.5, "braking": 9, "friction": 1, "top_speed_kmh": 130}
    assert "takes 3.1\xa0s by road" in sentences.describe_vehicle_dynamics(plan.layers)
    assert "astm_rating" not in plan.targets


def test_vehicle_option_sets_warning_time_and_margin():
    site = make_junction_site()
    site = cdgeo.Site(
        boundary=site.boundary,
        starts=site.starts,
        roads=site.roads,
        targets=site.targets.assign(response_s=[14, 3]),
    )
    plan = cdgeo.evaluate(site, vehicle="truck")
    expected_s = np.array([TRUCK.compute_travel_time(length, ENTRY_SPEED_MPS) for length in (300, 60)])
    assert plan.targets["warning_s"].to_numpy() == pytest.approx(expected_s, rel=1e-4)
    assert plan.targets["margin_s"].to_numpy() == pytest.approx(expected_s - [14, 3], abs=0.01)
    assert (plan.summary["weakest"], plan.summary["speed_kmh"]) == ("A", 50)
    assert plan.targets["astm_rating"].tolist() == ["none", "M50"]
    assert "No ASTM rating" in sentences.describe_vehicle_dynamics(plan.layers)


def test_adversary_path_combines_offroad_speed_and_top_road_speed():
    """B's road passes 20 m from the last 100 m of A's, where a car is at its top speed."""
    roads = [[(0, 0), (50, 0)], [(50, 0), (700, 0)], [(50, 0), (50, 300), (600, 300), (600, 20)]]
    site = make_road_site(roads, [(700, 0), (600, 20)])
    offroad_s = cdgeo.evaluate(site, vehicle="car", secure=None, out_crs=CRS).targets["offroad_s"][0]
    offroad_speed, road_speed = 25 / 3.6, 130 / 3.6
    assert offroad_s == pytest.approx(
        100 / road_speed + 20 * math.sqrt(1 / offroad_speed**2 - 1 / road_speed**2), rel=0.02
    )


@pytest.mark.parametrize("seed", range(3))
def test_offroad_secured_and_road_times_are_ordered_on_street_grids(seed):
    plan = cdgeo.design(make_grid_site(seed), new_roads=False, vehicle="truck", **tiny.QUICK)
    targets = plan.targets
    assert (targets["offroad_s"] <= targets["secured_s"] + 1e-6).all()
    assert (targets["secured_s"] <= targets["warning_s"] + 1e-6).all()
    assert targets["warning_s"].tolist() == targets["flat_out_s"].tolist()
    straight_s = targets["unique_m"].map(lambda length: TRUCK.compute_travel_time(length, ENTRY_SPEED_MPS))
    assert (targets["flat_out_s"] >= 0.9 * straight_s).all()


def test_dem_slope_changes_vehicle_acceleration(workdir):
    import rasterio

    site, x = make_junction_site(), np.arange(-495, 500, 10)
    grid = {"crs": CRS, "transform": rasterio.Affine(10, 0, -500, 0, -10, 500), "width": 100, "height": 100}
    with rasterio.open("ramp.tif", "w", count=1, dtype="float32", **grid) as file:
        file.write(np.tile(100 + 0.08 * x, (1, 100, 1)).astype("float32"))
    slope_acceleration = 9.81 * math.sin(math.atan(0.08))
    expected = [
        TRUCK._replace(acceleration=1.8 + sign * slope_acceleration).compute_travel_time(
            length * math.hypot(1, 0.08), ENTRY_SPEED_MPS
        )
        for sign, length in ((-1, 300), (1, 60))
    ]
    plan = cdgeo.evaluate(site, vehicle="truck", dem="ramp.tif", secure=None)
    assert plan.targets["flat_out_s"].tolist() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("aim", ["both", "offroad", "secured"])
def test_design_meets_vehicle_warning_time_with_small_excess(aim):
    plan = cdgeo.design(make_obstructed_site(), vehicle="car", warning="11s", aim=aim, **QUICK)
    assert plan.summary[{"both": "flat_out_s", "offroad": "offroad_s", "secured": "secured_s"}[aim]] >= 11
    assert plan.summary["flat_out_s"] < 1.25 * 11
    assert plan.summary["offroad_ceiling_s"] is None
    upper_bound_row = next(
        row for row in rows.build_total_rows(plan.layers) if row.label.startswith("Ceiling")
    )
    assert " s" not in upper_bound_row.value + upper_bound_row.note


def test_curved_road_meets_warning_time_with_less_length_than_straight():
    """Both targets are just behind a long wall, so the roads must make a U-turn around its ends."""
    site = build_local_site(
        box(-300, -150, 300, 150), [(-290, 0)], [(40, 30), (40, -30)], [box(0, -100, 20, 100)]
    )
    plan = cdgeo.design(site, vehicle="truck", warning="16s", aim="road", secure=None, **QUICK)
    assert 16 <= plan.summary["flat_out_s"] < 17
    assert plan.cd < 0.85 * TRUCK.compute_distance(16, ENTRY_SPEED_MPS)
    assert (plan.summary["settings"]["vehicle"], plan.summary["settings"]["warning"]) == ("truck", "16.0s")


def test_warning_in_metres_remains_distance_with_vehicle():
    plan = cdgeo.design(make_obstructed_site(), vehicle="truck", warning="300m", secure=None, **QUICK)
    assert plan.cd >= 300


def test_infeasible_warning_error_reports_vehicle_time():
    with pytest.raises(NoLayoutError, match=r"'B' 3\.1 s of the required 4 s"):
        cdgeo.design(make_junction_site(), vehicle="car", warning="4s", new_roads=False)


def test_vehicle_sweep_uses_vehicle_times_and_separate_checkpoint_records(tmp_path):
    options = QUICK | {"budgets": "1.3x,1.8x", "checkpoint": tmp_path / "checkpoint"}
    constant_speed = cdgeo.sweep(make_obstructed_site(), **options)
    stored_bytes = options["checkpoint"].read_bytes()
    result = cdgeo.sweep(make_obstructed_site(), vehicle="car", **options)
    assert options["checkpoint"].read_bytes() != stored_bytes
    assert (constant_speed.table["flat_out_s"] < constant_speed.table["warning_s"]).all()
    assert result.table["flat_out_s"].tolist() == result.table["warning_s"].tolist()
    assert result.plot().get_ylabel() == "Warning time (s), for a car flat out"


def test_cli_reads_vehicle_file_and_suggests_vehicle_flag(workdir):
    Path("van.toml").write_text(VAN_TOML)
    arguments = ["evaluate", "site.geojson", "--roads", "roads.geojson", "--overwrite"]
    default_output, custom_output = (
        CliRunner().invoke(app, arguments + extra_args).output
        for extra_args in ([], ["--vehicle", "van.toml"])
    )
    assert "--vehicle car" in " ".join(default_output.split())
    assert "your vehicle, flat out" in " ".join(custom_output.split()) and "Arrival" in custom_output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("braking = 8", "", "braking must be given"),
        ("braking", "breaking", "Is braking meant"),
        ("= 2.5", "= 0", "acceleration is 0"),
        ("= 2.5", "= -2.5", "acceleration is -2.5"),
        ("= 0.8", "= 80", "friction is 80, but it should be less than or equal to 2"),
        ("= 120", "= nan", "top_speed_kmh is nan, but it should be a finite number"),
        ("= 120", '= "fast"', "top_speed_kmh is 'fast', but it should be a valid number"),
        ("= 120", "= 120 km/h", "no unit"),
    ],
)
def test_read_vehicle_rejects_invalid_file_with_cause(tmp_path, old, new, message):
    (tmp_path / "van.toml").write_text(VAN_TOML.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_vehicle(tmp_path / "van.toml")


@pytest.mark.parametrize(
    ("vehicle", "message"),
    [
        ("tank", "no vehicle 'tank'. Choose car or truck"),
        ("", "no vehicle ''"),
        ("absent.toml", "Cannot read the vehicle"),
        (3, "TOML file or a dict"),
        (CAR._asdict() | {"top_speed_kmh": 20}, "Lower --offroad-speed"),
    ],
)
def test_evaluate_rejects_invalid_vehicle(vehicle, message):
    with pytest.raises(InputError, match=message):
        cdgeo.evaluate(make_junction_site(), vehicle=vehicle)
