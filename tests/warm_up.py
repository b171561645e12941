"""Populate the kernel cache on two cores, so that test workers do not each compile the kernels."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import cdgeo


def compile_site_kernels():
    from tests import tiny

    cdgeo.design(tiny.build_site(), cell=20, restarts=1)


def compile_graph_kernels():
    import networkx as nx

    graph = nx.grid_2d_graph(3, 3)
    nx.set_edge_attributes(graph, 1.0, "weight")
    for method in ("auto", "random", "exact"):
        cdgeo.graph.solve(
            graph, (0, 0), [(2, 1), (1, 2)], 7, method=method, restarts=None if method == "exact" else 2
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor(2) as pool:
        for future in [pool.submit(compile_site_kernels), pool.submit(compile_graph_kernels)]:
            future.result()
