"""Time reading and meshing a site with many building footprints, saved in several formats.

Usage: python benchmarks/loading.py [FOOTPRINTS]

The default is 10,000 footprints. It exits with 1 if a format takes more than 15 s.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from shapely.affinity import rotate

import cdgeo
from cdgeo.api.problem import build_problem
from cdgeo.api.settings import read_settings
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.parallel.runner import SearchOptions

MAX_DURATION_S = 15
PLOT_M = 45
FORMATS = {"geojson": "GeoJSON", "gpkg": "GPKG", "kml": "KML"}


def generate_town(footprint_count: int) -> gpd.GeoDataFrame:
    """Return randomly rotated L-shaped buildings, one per plot, five of which are targets."""
    rng = np.random.default_rng(0)
    side = math.ceil(math.sqrt(footprint_count))
    buildings = []
    for plot in range(footprint_count):
        x, y = (np.array(divmod(plot, side)) + 0.5) * PLOT_M + rng.uniform(-4, 4, 2)
        w, h = rng.uniform(5, 12, 2)
        outline = shapely.box(x - w, y - h, x + w, y + h).difference(shapely.box(x, y, x + w, y + h))
        buildings.append(rotate(outline, rng.uniform(0, 360)))
    roles = np.full(footprint_count, "exclusion")
    roles[rng.choice(footprint_count, 5, replace=False)] = "target"
    shapes = [
        shapely.box(0, 0, side * PLOT_M, side * PLOT_M),
        shapely.Point(0, side // 2 * PLOT_M),
        *buildings,
    ]
    geometry = gpd.GeoSeries(shapes, crs="EPSG:32631").translate(500_000, 5_000_000)
    return gpd.GeoDataFrame({"role": ["boundary", "start", *roles]}, geometry=geometry).to_crs(4326)


def time_loading(path: Path) -> tuple[float, float, float, int]:
    """Return the read time, the meshing time and their CPU time in seconds, and the mesh's node count."""
    start_time, cpu_start_time = time.perf_counter(), time.process_time()
    site = cdgeo.read_site(path)
    read_end_time = time.perf_counter()
    problem = build_problem(site, read_settings("design", {"method": "reattachment"}))
    preprocessed = preprocess_problem(problem, SearchOptions())
    return (
        read_end_time - start_time,
        time.perf_counter() - read_end_time,
        time.process_time() - cpu_start_time,
        len(preprocessed.mesh.xy),
    )


def main(footprint_count: int = 10_000) -> bool:
    features, max_duration_s = generate_town(footprint_count), 0.0
    with tempfile.TemporaryDirectory() as temporary_directory:
        generate_town(25).to_file(small := Path(temporary_directory, "small.gpkg"))
        time_loading(small)  # loads the compiled kernels
        print(f"{footprint_count:,} footprints")
        print(f"{'format':<8}{'read s':>8}{'mesh s':>8}{'CPU s':>8}{'nodes':>10}")
        for suffix, driver in FORMATS.items():
            features.to_file(path := Path(temporary_directory, f"town.{suffix}"), driver=driver)
            read_s, mesh_s, cpu_s, node_count = time_loading(path)
            print(f"{suffix:<8}{read_s:>8.1f}{mesh_s:>8.1f}{cpu_s:>8.1f}{node_count:>10,}")
            max_duration_s = max(max_duration_s, read_s + mesh_s)
    return max_duration_s > MAX_DURATION_S


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
