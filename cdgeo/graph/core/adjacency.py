"""The graph representation for kernels. Arcs are records, so each is read from one cache line."""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Ints, Records, make_record_dtype

NONE = -1
"""The sentinel for a missing node, arc or target index."""


ARC = make_record_dtype(tail=np.int32, head=np.int32, length=np.float64, cost=np.float64)


class Graph(NamedTuple):
    """Directed adjacency arrays. A bidirectional edge is two arcs."""

    arcs: Records  # (n_arcs,) ARC, sorted by head
    first_in: Ints  # (n_nodes + 1,) the arcs into v are first_in[v]:first_in[v + 1]
    first_out: Ints  # (n_nodes + 1,) the arcs out of v are out_arcs[first_out[v]:first_out[v + 1]]
    out_arcs: Ints  # (n_arcs,) arc indices, sorted by tail


def make_graph(n_nodes: int, arcs: Records) -> Graph:
    """Build the adjacency index of `arcs`, which must be sorted by head."""

    def compute_offsets(nodes: Ints) -> Ints:
        return np.concatenate([[0], np.bincount(nodes, minlength=n_nodes).cumsum()]).astype(np.int32)

    out_arcs = np.argsort(arcs["tail"], kind="stable").astype(np.int32)
    return Graph(arcs, compute_offsets(arcs["head"]), compute_offsets(arcs["tail"]), out_arcs)
