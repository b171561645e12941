"""The design problem on networkx graphs."""

from collections.abc import Iterable
from concurrent.futures import Executor

import networkx as nx
import numpy as np

from cdgeo.errors import emit_warning
from cdgeo.graph.bounds.steiner import raise_if_infeasible
from cdgeo.graph.bounds.upper_bound import solve_upper_bound
from cdgeo.graph.convert import EdgeList, Node, Starts, build_edge_list, to_problem, to_tree
from cdgeo.graph.core.paths import find_shortest_paths
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import extract_tree
from cdgeo.graph.search.methods import check_budget, search_graph
from cdgeo.graph.solution import Result, Solution
from cdgeo.parallel.runner import SearchOptions
from cdgeo.progress import ProgressCallback, ignore_progress


def solve(
    graph: nx.Graph,
    start: Starts,
    targets: Iterable[Node],
    budget: float,
    *,
    method: str = "auto",
    seed_tree: str | nx.Graph = "mst",
    restarts: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    weight: str | None = "weight",
    cost: str | None = None,
    progress: ProgressCallback | None = None,
    executor: Executor | None = None,
) -> Result:
    """Search for the tree with the maximum CD among those that cost at most `budget`.

    Parameters
    ----------
    graph
        A Graph, DiGraph, MultiGraph or MultiDiGraph. It is not changed.
    start
        A node, or a list of nodes.
    targets
        Nodes.
    budget
        The maximum total cost of the tree's edges; `math.inf` for no limit.
    method
        ``"auto"``, the most effective; ``"reattachment"``, the paper's; ``"random"``, the best of many
        uniform random trees; or ``"exact"``, for tiny graphs.
    seed_tree
        Where the first run of Reattachment begins: ``"mst"``, ``"random"``, ``"steiner"`` or a tree
        in `graph`. A named seed tree that is over budget is replaced by a low-cost Steiner tree.
    restarts
        The number of runs: by default 1 of Reattachment, 1,000 random trees, or a few of
        ``"auto"``. Reattachment's later runs begin at random trees.
    time_limit
        The search time in seconds. Runs continue until then, unless `restarts` is reached first.
    seed
        The same seed gives the same tree on any number of cores, unless there is a `time_limit`.
    weight
        The edge attribute that holds length. With None, each edge has length 1.
    cost
        The edge attribute that the budget limits, if that is not length.
    progress
        Called with a stage's name and the completed fraction. If it returns True, the search stops
        and returns its best tree so far.
    executor
        The executor for the runs. By default, a pool with one thread per core.

    Raises
    ------
    InputError
        If a node or a weight is missing, a weight is negative or NaN, a target cannot be reached, an
        option is out of range, or the graph is too large for ``"exact"``.
    NoLayoutError
        If no tree within the budget was found. The message says whether one can exist.

    Warns
    -----
    CdgeoWarning
        If CD is 0 because a target lies on the route to another.

    Examples
    --------
    >>> result = solve(nx.cycle_graph(7), 0, [3, 4], budget=6, weight=None)
    >>> result.unique
    {3: 3.0, 4: 3.0}
    """
    edges = build_edge_list(graph)
    problem = to_problem(edges, start, targets, weight, cost)
    initial_tree = to_tree(edges, problem, seed_tree) if isinstance(seed_tree, nx.Graph) else seed_tree
    search_options = SearchOptions(seed, restarts, time_limit, executor, progress or ignore_progress)
    search_result = search_graph(problem, budget, method, search_options, initial_tree)
    result = Result(edges, problem, budget, search_result)
    if search_result.tree.rank.n_forced or set(problem.targets) & set(problem.starts):
        emit_warning(_explain_forced_targets(edges, problem, result))
    return result


def ceiling(
    graph: nx.Graph,
    start: Starts,
    targets: Iterable[Node],
    budget: float,
    *,
    weight: str | None = "weight",
    cost: str | None = None,
) -> float:
    """Return an upper bound on the CD of any subgraph within `budget`. The arguments are those of `solve`.

    Raises
    ------
    InputError
        As `solve` does.
    NoLayoutError
        If it is proved that nothing within the budget reaches every target.
    """
    check_budget(budget)
    problem = to_problem(build_edge_list(graph), start, targets, weight, cost)
    bound = solve_upper_bound(problem, budget)
    if bound.relaxed is None:
        raise_if_infeasible(problem, budget)
    return bound.score


def reduce_to_tree(
    graph: nx.Graph,
    start: Starts,
    targets: Iterable[Node],
    *,
    weight: str | None = "weight",
    cost: str | None = None,
) -> Solution:
    """Return a tree within `graph` that has no lower CD and no higher cost (the paper's Theorem III.1).

    It keeps the cheapest route to each target. Any choice of routes would do, since a fork of the
    tree is a deceptive point of the graph. Given a tree, this prunes arcs that lead to no target and scores
    the rest. The arguments are those of `solve`.
    """
    edges = build_edge_list(graph)
    problem = to_problem(edges, start, targets, weight, cost)
    return Solution(edges, problem, extract_tree(problem, np.arange(len(problem.edge))))


def _explain_forced_targets(edges: EdgeList, problem: GraphProblem, result: Result) -> str:
    """Return a warning that names the forced targets and says whether an alternative route exists."""
    if len(common_nodes := np.intersect1d(problem.starts, problem.targets)):
        start = edges.nodes[common_nodes[0]]
        return f"CD is 0. The start {start!r} is also a target: remove it from the targets."
    names = ", ".join(map(repr, result.forced))
    cause = f"CD is 0, because the route to another target passes through {names}."
    potential = np.zeros(problem.n_nodes)
    potential[problem.targets] = np.inf
    cost, _ = find_shortest_paths(problem.graph, problem.starts, potential=potential)
    for target in problem.targets.tolist():
        if np.isinf(cost[target]):
            return f"{cause} Every route to {edges.nodes[target]!r} passes a target. Add a bypass edge."
    return f'{cause} A bypass exists: raise the budget, or search further with method="auto".'
