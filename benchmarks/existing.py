"""Time `evaluate` on 50,000 road segments, and a retrofit of each given site.

python benchmarks/existing.py [SITE ...]

Without sites it retrofits Tonopah and its roads. Times include reading the site and writing the results.
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import cdgeo

DATA = Path(__file__).parents[1] / "data"
N_SEGMENTS = 50_000
BLOCK_M = 50.0
N_TARGETS = 20
UTM, ORIGIN = "EPSG:32632", np.array([500_000.0, 5_000_000.0])


def generate_street_grid(rng: np.random.Generator, gap_m: float) -> np.ndarray:
    """Return a jittered grid as (n, 2, 2) segments, one per block side, each `gap_m` short at one end."""
    side = int(np.sqrt(N_SEGMENTS / 2)) + 1
    corners = BLOCK_M * np.dstack(np.mgrid[:side, :side]) + rng.uniform(-5, 5, (side, side, 2))
    tails = np.concatenate([corners[:-1].reshape(-1, 2), corners[:, :-1].reshape(-1, 2)])
    heads = np.concatenate([corners[1:].reshape(-1, 2), corners[:, 1:].reshape(-1, 2)])
    return np.stack([tails, heads - gap_m / BLOCK_M * (heads - tails)], axis=1)


def write_town(path: Path, gap_m: float, oneway_fraction: float) -> None:
    """Write a site on a street grid, with a driveway to each target."""
    rng = np.random.default_rng(0)
    streets = ORIGIN + generate_street_grid(rng, gap_m)
    driveway_origins = rng.choice(streets[:, 0], N_TARGETS, replace=False)
    roads = shapely.linestrings(
        np.concatenate([streets, np.stack([driveway_origins, driveway_origins + 20], axis=1)])
    )
    oneway = np.r_[rng.random(len(streets)) < oneway_fraction, np.zeros(2 * N_TARGETS + 2, bool)]
    roles = ["road"] * len(roads) + ["target"] * N_TARGETS + ["start", "boundary"]
    boundary = shapely.box(*shapely.total_bounds(roads)).buffer(BLOCK_M)
    geometry = [*roads, *shapely.points(driveway_origins + 20), shapely.Point(streets[0, 0]), boundary]
    gpd.GeoDataFrame({"role": roles, "oneway": oneway}, geometry=geometry, crs=UTM).to_file(path)


def time_command(label: str, command, output_directory: Path, *paths: Path, **layers: Path) -> None:
    """Read a site, run `command` on it and save the plan. Print each step's duration and the result."""
    timestamps = [time.perf_counter()]
    site = cdgeo.read_site(*paths, **layers)
    timestamps.append(time.perf_counter())
    plan = command(site)
    timestamps.append(time.perf_counter())
    plan.save(output_directory, overwrite=True)
    read_s, run_s, save_s = np.diff([*timestamps, time.perf_counter()])
    outcome = f"{len(site.roads):,} lines, CD {plan.cd:,.1f} m"
    if before := plan.summary["before"]:
        outcome += f" from {before['cd_m']:,.1f} m, {len(plan.closures)} closures"
        outcome += f", {plan.summary['new_m']:,.0f} m new"
    steps = f"read {read_s:.1f}, run {run_s:.1f}, save {save_s:.1f}"
    print(f"{label:32} {read_s + run_s + save_s:5.1f} s ({steps})  {outcome}")


def main() -> None:
    warnings.simplefilter("ignore", cdgeo.CdgeoWarning)
    design_closures = partial(cdgeo.design, new_roads=False)
    sites = [(Path(name), {}) for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as temporary_directory:
        town_path, output_directory = Path(temporary_directory, "town.gpkg"), Path(temporary_directory, "out")
        for label, gap_m, oneway_fraction in [
            ("noded", 0, 0),
            ("with gaps", 0.5, 0),
            ("a fifth one-way", 0, 0.2),
        ]:
            write_town(town_path, gap_m, oneway_fraction)
            time_command(f"evaluate, {label}", cdgeo.evaluate, output_directory, town_path)
        for path, layers in sites or [(DATA / "tonopah.geojson", {"roads": DATA / "tonopah_roads.geojson"})]:
            time_command(f"close only, {path.stem}", design_closures, output_directory, path, **layers)
            time_command(f"retrofit, {path.stem}", cdgeo.design, output_directory, path, **layers)


if __name__ == "__main__":
    main()
