"""Solve the same problem with no geography: which corridors of a building to keep open."""

import networkx as nx

import cdgeo

corridors = nx.grid_2d_graph(9, 9)
nx.set_edge_attributes(corridors, 1.0, "weight")
entrance, rooms, budget = (0, 4), [(8, 1), (7, 4), (8, 7)], 26

result = cdgeo.graph.solve(corridors, entrance, rooms, budget)
upper_bound = cdgeo.graph.ceiling(corridors, entrance, rooms, budget)

print(f"{result.cost:g} corridors give a warning distance of {result.cd:g} steps.")
print(f"The upper bound is {upper_bound:.1f}.")
print(result.unique)
