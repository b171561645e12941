"""Synthetic layouts with known metrics, for testing the outputs without a solver."""

from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely import LineString, Point
from shapely.ops import substring

from cdgeo.export.symbols import SYMBOLS, Symbol
from cdgeo.model.advice import BindingConstraint
from cdgeo.model.vehicle import Vehicle
from cdgeo.model.work_item import WORK_KINDS, WorkKind
from cdgeo.optimization.rules import RULE_OPTIONS, format_summary_key
from cdgeo.results.layers import PlanLayers

TARGET_NAMES = ("Depot", "Lab", "Vault")
SPECIAL_CHARACTER_NAMES = (
    "</script><img src=x onerror=alert(1)>",
    "{{7*7}} {% raw %} ${x} `a`",
    'O\'Neil "$x^2$" \\P \\',
    "=1+1 &amp; <!-- [% 1 %]",
    "Façade Ω Склад",
)
SPEED_MPS = 10.0
EDITED_IDS = ("Lane", "north gate", "L7", "<b>", r"{\P$x$")  # a road, a closure and three barrier lines
TRIAL_KINDS = {
    "planter": WorkKind("planter", "planters", "P", "closure", "each", "obstacle"),
    "ditch": WorkKind("ditch", "ditches", "D", "barrier_line_m", "m", "obstacle"),
}
TRIAL_SYMBOLS = {
    "planter": Symbol("Concrete planter", "circle", "#11aa33", 9),
    "ditch": Symbol("Drainage ditch", "dashed", "#aa6611", 3),
}
WORK_DTYPES = {
    "id": str,
    "kind": str,
    "where": str,
    "quantity": float,
    "unit": str,
    "cost": float,
    "price": float,
    "stage": int,
    "without_s": float,
}
BARRIER_LINE_DTYPES = {"id": str, "stage": int, "protects": str}


def make_comb_layers(
    names: Sequence[str] = TARGET_NAMES,
    *,
    branch_length_m: float = 300,
    origin: tuple[float, float] = (-116.8, 37.8),
) -> PlanLayers:
    """Return an eastward trunk with a junction every 200 m, and a branch north or south to each target.

    The first branch is `branch_length_m` long, and each next one is 50 m longer. The last extends the trunk.
    """
    local_crs = f"+proj=tmerc +lon_0={origin[0]} +lat_0={origin[1]} +datum=WGS84"
    target_count = len(names)
    junctions = [Point(200 * (i + 1), 0) for i in range(target_count - 1)]
    nodes = [Point(0, 0), *junctions]
    warning_distances = [branch_length_m + 50 * i for i in range(target_count)]
    ends = [Point(junction.x, warning_distances[i] * (-1) ** i) for i, junction in enumerate(junctions)]
    ends.append(Point(nodes[-1].x + warning_distances[-1], 0))
    lines = [LineString(nodes[i : i + 2]) for i in range(target_count - 1)]
    lines += [LineString([nodes[min(i + 1, target_count - 1)], end]) for i, end in enumerate(ends)]
    served = [list(range(i, target_count)) for i in range(target_count - 1)]
    served += [[i] for i in range(target_count)]
    routes = [[road for road, rows in enumerate(served) if i in rows] for i in range(target_count)]
    lengths = shapely.length(lines)
    revealed_at = [min(i, target_count - 2) if junctions else None for i in range(target_count)]

    def make_frame(geometry, **columns):
        return gpd.GeoDataFrame(columns, geometry=list(geometry), crs=local_crs)

    targets = make_frame(
        ends,
        name=list(names),
        unique_m=[float(distance_m) for distance_m in warning_distances],
        warning_s=[distance_m / SPEED_MPS for distance_m in warning_distances],
        offroad_s=[distance_m / SPEED_MPS / 2 for distance_m in warning_distances],
        secured_s=[distance_m / SPEED_MPS / 2 for distance_m in warning_distances],
        route_m=[lengths[route].sum() for route in routes],
        detour=1.25,
        pass_m=200.0,
        flat_out_s=[distance_m / SPEED_MPS / 3 for distance_m in warning_distances],
        arrival_kmh=120.0,
    )
    return PlanLayers(
        roads=make_frame(
            lines,
            kind=["shared"] * (target_count - 1) + ["private"] * target_count,
            serves=[", ".join(names[i] for i in rows) for rows in served],
            length_m=lengths,
            cost=lengths,
        ),
        targets=targets,
        starts=make_frame(nodes[:1], name=["Gate"]),
        junctions=make_frame(
            junctions,
            reveals=[
                ", ".join(name for name, junction in zip(names, revealed_at, strict=True) if junction == i)
                for i in range(target_count - 1)
            ],
        ),
        boundary=make_frame([shapely.MultiLineString(lines).envelope.buffer(100, join_style="mitre")]),
        exclusions=make_frame([shapely.box(40, 40, 140, 90)], name=["Pond"], drivable=False, outline_of=""),
        shortcuts=make_frame(
            [LineString([nodes[0], end]) for end in ends],
            target=list(names),
            offroad_s=targets["offroad_s"],
            begins="here",
        ),
        containment=make_frame(lines[:1], offroad_s=[targets["offroad_s"].min()], length_m=lengths[:1]),
        barrier_lines=make_frame([], id=[], stage=[], length_m=[], protects=[]).astype(BARRIER_LINE_DTYPES),
        perimeter=make_frame([], length_m=[]),
        summary=_make_summary(targets, lengths.sum()),
        work_items=make_work_items([], local_crs),
        served=served,
        routes=routes,
        revealed_at=revealed_at,
        baseline=make_frame(LineString([nodes[0], end]) for end in ends),
    )


def make_retrofit_layers() -> PlanLayers:
    """Return the comb layout as a retrofit, with one new road and one closure on a link road."""
    layers = make_comb_layers()
    link = LineString(layers.targets.geometry[:2].tolist())
    link_frame = gpd.GeoDataFrame(
        {"kind": ["other"], "serves": "", "length_m": link.length, "cost": 0.0}, geometry=[link]
    )
    roads = pd.concat([layers.roads, link_frame.set_crs(layers.roads.crs)], ignore_index=True)
    return replace(
        layers,
        roads=roads.assign(status=["existing"] * 4 + ["new", "existing"], id=[None] * 4 + ["R1", None]),
        work_items=make_work_items(
            [
                ("R1", "road", "From Link to Vault", 400, "m", 400, np.nan, 1, np.nan, roads.geometry[4]),
                (
                    "B1",
                    "closure",
                    "On Link, 50 m south of Depot",
                    1,
                    "each",
                    10,
                    np.nan,
                    1,
                    5,
                    link.interpolate(50),
                ),
            ],
            roads.crs,
        ),
        served=[*layers.served, []],
        closures=gpd.GeoDataFrame(
            {
                "id": ["B1"],
                "reason": ["warning"],
                "road": ["Link"],
                "extra_m": [120.0],
                "trip": "Gate to Lab",
                "kind": "fixed",
            },
            geometry=[link.interpolate(50)],
            crs=roads.crs,
        ),
        summary=layers.summary
        | {
            "before": layers.summary["cheapest"],
            "new_m": 400.0,
            "reused_m": 0.0,
            "attribution": "© Mappers <b>",
        },
    )


def add_mixed_exclusions(layers: PlanLayers) -> PlanLayers:
    """Add a fence, a mast and a two-part building for the first target. The pond is drivable."""
    building = shapely.MultiPolygon([shapely.box(40, -90, 90, -40), shapely.box(100, -90, 150, -40)])
    geometries = [*layers.exclusions.geometry, LineString([(250, 50), (350, 250)]), Point(450, 150), building]
    columns = {
        "name": ["Pond", "Fence", "Mast", layers.targets["name"][0]],
        "drivable": [True, False, False, False],
    }
    columns["outline_of"] = ["", "", "", columns["name"][-1]]
    return replace(layers, exclusions=gpd.GeoDataFrame(columns, geometry=geometries, crs=layers.roads.crs))


def add_barrier_lines(layers: PlanLayers, stage_count: int = 2) -> PlanLayers:
    """Add 100 m barrier lines that secure 90% of each warning time: two in stage 1, one per later stage.

    The perimeter layer is the first 150 m of the boundary.
    """
    crs, names = layers.roads.crs, layers.targets["name"].tolist()
    line_count = stage_count + 1
    lines = gpd.GeoDataFrame(
        {
            "id": [f"L{n + 1}" for n in range(line_count)],
            "stage": [1, *range(1, line_count)],
            "length_m": 100.0,
            "protects": [", ".join(names), *(names[n % len(names)] for n in range(stage_count))],
        },
        geometry=[LineString([(60 + 120 * n, 130), (160 + 120 * n, 130)]) for n in range(line_count)],
        crs=crs,
    )
    perimeter = substring(layers.boundary.geometry[0].exterior, 0, 150)
    goals = 0.9 * layers.targets["warning_s"]
    targets = layers.targets.assign(secured_s=goals, goal_s=goals)
    times = np.linspace(layers.summary["offroad_s"], goals.min(), line_count)
    metrics = {
        "secured_s": goals.min(),
        "barrier_line_m": 100.0 * line_count,
        "perimeter_m": 150.0,
        "stages": [{"length_m": 100.0 * (n + 1), "secured_s": times[n]} for n in range(1, line_count)],
        "targets": targets.drop(columns="geometry").to_dict("records"),
    }
    return replace(
        layers,
        targets=targets,
        barrier_lines=lines,
        work_items=make_work_items(
            [
                *layers.work_items.itertuples(index=False),
                *(
                    (
                        line.id,
                        "barrier_line",
                        "Just north of Pond",
                        100,
                        "m",
                        50,
                        np.nan,
                        line.stage,
                        15,
                        line.geometry,
                    )
                    for line in lines.itertuples()
                ),
            ],
            crs,
        ),
        perimeter=gpd.GeoDataFrame({"length_m": [150.0]}, geometry=[perimeter], crs=crs),
        summary=layers.summary | metrics,
    )


def add_trial_items(layers: PlanLayers) -> PlanLayers:
    """Add two planters and a ditch, of `TRIAL_KINDS`, to stage 1. P2 and D1 are multi-part."""
    planters = Point(60, -60), shapely.MultiPoint([(320, 60), (340, 60)])
    ditch = shapely.MultiLineString([[(480, -80), (580, -80)], [(600, -80), (650, -80)]])
    rows = [
        ("P7", "planter", "By the gate", 1, "each", 10, np.nan, 1, 15, planters[0]),
        ("P2", "planter", "By the trunk", 1, "each", 10, np.nan, 1, 15, planters[1]),
        ("D1", "ditch", "South of Vault", 150, "m", 75, np.nan, 1, 15, ditch),
    ]
    items = make_work_items(rows, layers.roads.crs)
    return replace(
        layers,
        work_items=pd.concat([layers.work_items, items], ignore_index=True),
        other_work_layers={
            kind.layer: items.loc[items["kind"] == key, ["id", "stage", "geometry"]]
            for key, kind in TRIAL_KINDS.items()
        },
        summary=layers.summary
        | {"stages": layers.summary["stages"] or [{"length_m": 150.0, "secured_s": 15.0}]},
    )


def register_trial_kinds(monkeypatch) -> None:
    """Add a row for each of `TRIAL_KINDS` to the table of kinds and to the table of symbols."""
    for key, kind in TRIAL_KINDS.items():
        monkeypatch.setitem(WORK_KINDS, key, kind)
        monkeypatch.setitem(SYMBOLS, key, TRIAL_SYMBOLS[key])


def make_edited_layers() -> PlanLayers:
    """Return a retrofit with `EDITED_IDS`, stages 1 and 3, a multi-part line, and no goal or `protects`."""
    layers = add_barrier_lines(make_retrofit_layers())
    lines = layers.barrier_lines.assign(id=EDITED_IDS[2:], stage=[1, 1, 3], protects=["", None, "Lab"])
    lines.loc[0, "geometry"] = shapely.MultiLineString([[(60, 130), (90, 130)], [(100, 130), (170, 130)]])
    geometries = [*layers.work_items.geometry[:2], *lines.geometry]
    return replace(
        layers,
        roads=layers.roads.replace({"id": {"R1": EDITED_IDS[0]}}),
        closures=layers.closures.assign(id=EDITED_IDS[1]),
        barrier_lines=lines,
        targets=layers.targets.drop(columns="goal_s"),
        work_items=layers.work_items.assign(id=EDITED_IDS, stage=[1, 1, 1, 1, 3]).set_geometry(
            geometries, crs=lines.crs
        ),
    )


def make_all_metrics_layers() -> PlanLayers:
    """Return a retrofit with five stages, response times, a shortfall and every optional metric."""
    layers = add_barrier_lines(add_mixed_exclusions(make_retrofit_layers()), stage_count=5)
    targets = layers.targets.assign(response_s=[20.0, 33.0, 50.0], margin_s=[10.0, 2.0, -10.0], goal_s=30.0)
    metrics = {
        "before": layers.summary["before"] | {"cd_all_entrances_m": 10.0},
        "cd_all_entrances_m": 100.0,
        "all_entrances_s": 10.0,
        "ways_in": 2,
        "rules": {"min_radius_m": 6.0, "separation_m": 10.0},
        "relaxed": {"min_radius_m": 12.0, "separation_m": 20.0},
    }
    return replace(layers, targets=targets, summary=layers.summary | metrics)


def reproject_layers(layers: PlanLayers, crs: object) -> PlanLayers:
    frames = {name: value for name, value in vars(layers).items() if isinstance(value, gpd.GeoDataFrame)}
    work_layers = {name: frame.to_crs(crs) for name, frame in layers.other_work_layers.items()}
    return replace(
        layers, other_work_layers=work_layers, **{name: frame.to_crs(crs) for name, frame in frames.items()}
    )


def make_sweep() -> tuple[pd.DataFrame, list[PlanLayers]]:
    """Return a sweep's table and layouts, with warning distances of 100, 200 and 300 m."""
    layouts = [make_comb_layers(branch_length_m=branch_length_m) for branch_length_m in (100, 200, 300)]
    table = pd.DataFrame([layers.summary for layers in layouts])
    table = table[["budget", "cost", "cd_m", "warning_s", "ceiling_m", "offroad_s"]]
    return table.assign(detour=1.25, max_detour=2.0), layouts


def make_work_items(rows, crs) -> gpd.GeoDataFrame:
    """Return `PlanLayers.work_items`. Each of `rows` has the columns of works.csv, then the geometry."""
    table = pd.DataFrame(rows, columns=[*WORK_DTYPES, "geometry"]).astype(WORK_DTYPES)
    return gpd.GeoDataFrame(table, geometry="geometry", crs=crs)


def _make_summary(targets: gpd.GeoDataFrame, length_m: float) -> dict:
    cd_m = targets["unique_m"].min()
    cheapest = {
        "cd_m": 40.0,
        "warning_s": 4.0,
        "length_m": 700.0,
        "cost": 700.0,
        "unique_m": [40.0] * len(targets),
        "unique_s": [4.0] * len(targets),
    }
    return {
        "format": 1,
        "command": "design",
        "site": "Comb",
        "title": "Comb",
        "attribution": None,
        "cd_m": cd_m,
        "warning_s": cd_m / SPEED_MPS,
        "flat_out_s": cd_m / SPEED_MPS / 3,
        "arrival_kmh": 120.0,
        "offroad_s": cd_m / SPEED_MPS / 2,
        "offroad_speed_kmh": 18.0,
        "secured_s": cd_m / SPEED_MPS / 2,
        "barrier_line_m": 0.0,
        "perimeter_m": 0.0,
        "stages": [],
        "containment_m": 200.0,
        "length_m": length_m,
        "cost": length_m,
        "total_cost": length_m,
        "budget": length_m + 50,
        "ceiling_m": cd_m + 20,
        "speed_kmh": SPEED_MPS * 3.6,
        "weakest": targets["name"][0],
        "limit": BindingConstraint("budget").to_dict(),
        "cheapest": cheapest,
        "before": None,
        "offroad_ceiling_s": None,
        "vehicle": Vehicle(SPEED_MPS, SPEED_MPS / 2).limits._asdict(),
        "rules": dict.fromkeys(map(format_summary_key, RULE_OPTIONS)),
        "relaxed": {},
        "settings": {},
        "targets": targets.drop(columns="geometry").to_dict("records"),
    }
