"""Lower bounds on the road distance from a point to a target's doors, around obstacles."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Ints
from cdgeo.jit import routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.build import Mesh

MAX_CELLS = 200  # per side of each target's raster, which bounds the memory


@pass_by_reference
class DoorDistanceRasters(NamedTuple):
    """For each target, a raster of lower bounds on the road distance from a cell to its doors."""

    origin: complex
    cell_m: float
    distances_m: NDArray[np.float32]  # (n_targets, rows, columns)


def compute_door_distances(mesh: Mesh, roads: csr_array | None, doors: list[Ints]) -> DoorDistanceRasters:
    """Compute the distances on the adjacency matrix `roads`. If it is None, every bound is 0."""
    if roads is None:
        return DoorDistanceRasters(0j, math.inf, np.zeros((len(doors), 1, 1), np.float32))
    low, extent = mesh.xy.min(axis=0), np.ptp(mesh.xy, axis=0)
    cell_m = max(mesh.cell_size_m, extent.max() / MAX_CELLS)
    column, row = ((mesh.xy - low) / cell_m).astype(np.int64).T + 1
    minima = np.full((len(doors), row.max() + 2, column.max() + 2), np.inf, np.float32)
    for raster, nodes in zip(minima, doors, strict=True):
        distances_m = dijkstra(roads, indices=nodes, min_only=True) / mesh.max_stretch
        np.minimum.at(raster, (row, column), distances_m.astype(np.float32))
    # A point's path may begin at a node of any adjacent cell.
    minima = np.minimum.reduce([minima[:, :-2], minima[:, 1:-1], minima[:, 2:]])
    minima = np.minimum.reduce([minima[:, :, :-2], minima[:, :, 1:-1], minima[:, :, 2:]])
    return DoorDistanceRasters(complex(*low), float(cell_m), np.nan_to_num(minima, posinf=0.0))


@routine
def look_up_door_distance(door_distances: DoorDistanceRasters, target: int, point: complex) -> float:
    """Return a lower bound in metres on the road distance from `point` to `target`."""
    _, rows, columns = door_distances.distances_m.shape
    offset = point - door_distances.origin
    row, column = int(offset.imag / door_distances.cell_m), int(offset.real / door_distances.cell_m)
    is_inside = 0 <= row < rows and 0 <= column < columns
    return float(door_distances.distances_m[target, row, column]) if is_inside else 0.0
