"""Run-time parameters of the site search, each with its unit and rationale.

A `Tuning` is passed in and stored with the problem. The constants that are compiled into the kernels are in
`params`, which also defines the units "span" and "operation".
"""

import math
from typing import NamedTuple

from cdgeo.errors import InputError

Pair = tuple[float, float]  # (minimum, maximum), unless the field's comment names two values


class RoundTuning(NamedTuple):
    """Parameters of the competition between runs."""

    restarts: int = 12  # runs; easy sites need three, and congested ones benefit from all
    rounds: int = 6  # enough for the softness to decrease gradually
    extra_rounds: int = 3  # maximum added while the score still improves, which gives hard sites more time
    climbing: float = 0.8  # the next round's fraction of `work` from which the score counts as improving
    work: float = 20_000.0  # operations per restart per round; keeps a design to a few seconds
    usual_targets: int = 6  # `work` is for this many targets, and grows with the square root of their count
    large_share: float = 0.8  # fraction of linear growth, used once it is larger; each target needs its steps
    existing_factor: int = 2  # multiplies `work` at `usual_targets`, as existing roads add many routes
    many_targets: int = 4  # above this count, fewer runs start, as construction is slow
    survival: float = 0.5  # fraction of runs that continue, so that later rounds improve the best
    hopeless: float = 1.6  # lag in softnesses above which a run is replaced by a copy of a better one
    gains: Pair = (0.01, 0.06)  # a round's relative score gain: on a plateau, and while improving
    work_shares: Pair = (0.25, 1.3)  # the corresponding fractions of `work` for the next round
    disagreement: float = 0.25  # fraction of the runs' median relative lag that counts as such a gain
    quorum: int = 4  # minimum number of new runs; agreement of fewer may be coincidence
    fine_share: float = 0.35  # fraction of `work` for the final local search, which gains about 1%
    winners: int = 2  # runs that get the final local search, one per core of a small machine
    steiner_every: int = 4  # one new run in this many follows the mesh's Steiner tree, for diversity
    softness: Pair = (0.15, 0.03)  # fractions of the score, first and last round: soft to near-exact minimum
    trial_softness: Pair = (0.08, 0.025)  # the same for a short search from an optimised layout
    fine_softness: tuple[float, ...] = (0.004, 0.004, 0.002, 0.001, 0.0004, 0.00015)  # per final stage
    retreat: float = 1.0  # softnesses by which the limits tighten when a stage ends infeasible
    retreats: int = 3  # maximum per stage; the off-road term can outweigh the limit terms
    hurried_edits: int = 1000  # moves per stage after the deadline; brings a layout within its limits


class WeightTuning(NamedTuple):
    """Relative weights of score, cost and shape."""

    cost_weight: float = 0.05  # fraction of the score equivalent to the whole budget; removes useless road
    offroad_cost_share: float = 0.3  # multiplies that for aim "offroad", so spare budget still adds CD
    shape_weight: float = 0.3  # fraction of the score equivalent to one span of penalty; removes extra bends
    shape_targets: int = 5  # with fewer targets, the shape term is scaled down, like the score term
    most_shape_price: float = 10.0  # times the cost weight; more would trade long detours for smoothness
    goal_prices: Pair = (0.1, 0.03)  # per metre of road and of penalty; low, so that the goal dominates
    least_scale: float = 0.5  # fraction of the estimated score; bounds the weights while the score is near 0
    least_scale_spans: float = 0.03  # spans; the same if there is no estimate
    head_start: float = 2.25  # extra weight for "both" in the first round, as trunks converge before lengths
    horizon: float = 2.0  # times the leader's score; higher scores are not computed, which skips most targets


class LnsTuning(NamedTuple):
    """Parameters of one ruin-and-recreate run."""

    temperature: float = 0.1  # softnesses per target; lets a run accept small regressions
    old_temperature: float = 0.35  # the same with existing roads, where every change is large
    most_targets: float = 10.0  # maximum target count in that product, as one step changes only a few
    first_aim: Pair = (0.3, 1.0)  # fractions of the estimated score that a new run requests, for diversity
    next_aim: Pair = (1.0, 1.3)  # multiples of its score that a step requests: slightly above the current
    old_next_aim: Pair = (1.0, 1.9)  # the same with existing roads, where the next better route is far longer
    least_aim: float = 0.1  # fraction of the estimated score; a score of 0 would request nothing
    spent: float = 0.95  # fraction of the budget above which warning distance and road have equal weight
    spare_price: float = 5.0  # metres of road per metre of warning distance, while budget remains
    thrifty_chance: float = 0.25  # probability of equal weights regardless, which finds cheaper routes
    price_noise: Pair = (0.3, 0.6)  # mean and standard deviation of that weight's logarithm, for diversity
    lead_chance: float = 0.4  # probability of starting with a random lead, to pass obstacles elsewhere
    old_lead_chance: float = 0.7  # the same with existing roads, whose low cost would attract every route
    lead: Pair = (0.1, 0.8)  # lead length as fractions of the requested length, leaving some for the return
    avoid_radius: Pair = (0.3, 1.5)  # separations; enough to block one gap between buildings
    build_tries: int = 6  # routing attempts per target during construction, where failure is expensive
    step_tries: int = 3  # the same within a step, where it is cheap
    setbacks: int = 4  # plus half the target count: maximum backtracks during construction
    displaced: int = 3  # maximum neighbours detached per backtrack; more would undo the layout
    spare_vertices: int = 60  # initial free slots; enough for most routes, and doubled otherwise
    first_ring: Pair = (0.1, 0.5)  # like `first_aim`, but for the off-road score
    next_ring: Pair = (0.9, 1.6)  # multiples of its off-road score that a step requests: mostly above 1
    least_ring: float = 0.5  # separations; a score of 0 would request nothing


class RuinTuning(NamedTuple):
    """Selection of the branches that a step removes. Fields are probabilities unless stated otherwise."""

    fork: float = 0.08  # a fork with its subtree, which is how a trunk moves
    too_far: float = 0.6  # else a target over its detour limit, if there is one
    weakest: float = 0.75  # else a low-scoring target; otherwise a random one, which frees budget
    weak_noise: float = 0.03  # fraction of the score within which targets are about equally likely
    passing_trunk: float = 0.4  # that the trunk beyond its fork is removed too, as it often blocks the target
    exposing_trunk: float = 0.5  # that a trunk which exposes a target is removed with its branches
    avoid: float = 0.4  # that a single branch avoids a point on its previous route, to force a different one
    trunk_avoids: float = 0.7  # the same for such a trunk, which gains little from its previous route
    near_fork: float = 0.6  # of stopping at each fork down that trunk, which favours small branches
    near_fork_above: float = 0.3  # the same up the trunk; low, as one remaining branch fixes its position
    most_branches: int = 4  # maximum on that trunk section; with more, too few steps succeed
    no_more: float = 0.65  # of removing no further neighbour, so that most steps are small
    neighbourhood: int = 24  # number of nearest targets to select from; keeps a step fast on large sites
    gap_offset: float = 0.2  # fraction of the mean distance added to each, so the nearest is not certain
    gap_noise: float = 0.5  # standard deviation of a distance's logarithm, for the same reason
    build_orders: tuple[int, ...] = (1, -1, -1, 0)  # near first, far first or random; far first makes trunks
    order_noise: float = 0.2  # standard deviation of a distance's logarithm, for diversity
    exposed: Pair = (0.2, 0.7)  # that a step selects the most exposed target: for "both", for "offroad"


class LocalSearchTuning(NamedTuple):
    """The number of local moves, and the vertices that they apply to."""

    new_layout: tuple[int, int] = (20, 2500)  # moves per vertex, and maximum; makes runs comparable
    accepted: tuple[int, int] = (10, 600)  # the same after an accepted step, so that other roads adapt
    idle_chance: float = 0.15  # probability of that search after a rejected step, which helps a stalled run
    first_spell: int = 20  # moves per new vertex in the first batch; enough to reject most routes
    spells: int = 6  # maximum number of batches for a promising route
    growth: float = 1.5  # size ratio of consecutive batches
    focus: Pair = (0.9, 0.15)  # fraction of moves at new vertices, and its decrease per batch
    fine_temperature: float = 0.05  # softnesses of road, in the final local search; escapes local optima
    patience: int = 120  # maximum stalled repair moves before a route is discarded
    conform_patience: int = 1200  # the same for a whole layout from other rules, which is more valuable


class SimplificationTuning(NamedTuple):
    """The final pass, which removes hairpins, S-bends and loops of negligible benefit."""

    worth: float = 0.01  # fraction of the objective value that they must add in total to be kept
    nearly_equal: float = 0.005  # fraction of the score that is negligible, so the simpler layout wins
    plainer: float = 0.99  # fraction of the best layout's cost plus penalty below which another is simpler
    least_turn: float = 2.0  # radians; a road with a smaller total turn is skipped
    least_gain: float = 1.2  # minimum reduction of the layout's total turn, in radians, that is noticeable
    roads: int = 6  # maximum roads tried, in descending order of total turn; keeps the pass short
    tries: int = 3  # routing attempts per road
    hopeless: float = 0.75  # fraction of the score below which a simplified route is discarded
    softness: float = 0.002  # as late in the final local search, so that the limits still hold
    shape: float = 3.0  # multiplies the shape weight, so that local search does not restore the bends
    focus: float = 0.5  # fraction of its moves that are on the new route
    edits: int = 1500  # moves in that local search; enough for the neighbours to adapt


class TrialTuning(NamedTuple):
    """The short searches before and after the main one."""

    cheapest_restarts: tuple[int, ...] = (2, 10)  # for the cheapest network; the second if the first fails
    cheapest_rounds: int = 3  # enough, as only cost is optimised
    most_searches: int = 3  # maximum for CD alone or with existing roads; 1 in 4 ends far below the best
    settled: float = 0.92  # fraction of the simple upper bound, or of another's best, at which they stop
    much_built: float = 0.3  # fraction of the budget in new road from which a retrofit repeats the search
    onward_rounds: int = 4  # of the search that continues from the best of those; a second gains nothing
    other_seed: int = 1_000_003  # seed offset per search, so that it shares no run with a nearby seed
    effort: tuple[int, int] = (2, 2)  # restarts and rounds of a trial; few, as it starts from the result
    onward_restarts: int = 2  # for continuing without an off-road objective that existing roads defeat
    held: float = 0.93  # minimum fraction of the score after closures, below which the plan is rerouted
    most_reroutes: int = 4  # each detects more side roads; a one-way grid takes three or four
    reroute_restarts: int = 6  # per reroute; half the default, as it also starts from the last layout
    sweep_restarts: int = 2  # per sweep point; few, as a point also starts from its neighbours
    worth_gain: float = 1.02  # minimum score ratio for continuing a search, or for keeping `spare_road`
    overestimate: float = 1.25  # estimate / measurement above which existing roads bind; the search continues
    spare_road: float = 1.03  # times the minimum cost of the on-road goal, available for the off-road score


class SecuredTuning(NamedTuple):
    """The searches for the aim "secured"."""

    margins: tuple[float, ...] = (1.02, 1.02, 1.08)  # times the on-road goal; more needs less barrier line
    restarts: int = 6  # per search; half the default, as more searches give more candidates
    corrections: int = 2  # per search, for a vehicle at maximum acceleration; the first may overshoot
    spare_time: float = 1.08  # times the on-road warning time goal, above which less road is tried
    attempts: int = 4  # searches per warning time, plus a final one that starts from the best
    usual_share: float = 0.9  # fraction of its on-road warning time that a roads-first plan secures
    usual_budget: float = 2.0  # times the cheapest network; the default budget of a roads-first plan
    steps: int = 7  # bisection steps for a budget, which narrow the goal to under 3%
    span: float = 32.0  # ratio of the highest goal tried to the lowest
    most_budget: float = 8.0  # times the cheapest network; bounds that goal if there is no detour limit
    trial_restarts: int = 4  # per search of one such goal; few, as nearby goals provide initial layouts


class Tuning(NamedTuple):
    """All run-time parameters of the search, by stage."""

    rounds: RoundTuning = RoundTuning()
    prices: WeightTuning = WeightTuning()
    lns: LnsTuning = LnsTuning()
    ruin: RuinTuning = RuinTuning()
    polish: LocalSearchTuning = LocalSearchTuning()
    tidy: SimplificationTuning = SimplificationTuning()
    trials: TrialTuning = TrialTuning()
    secured: SecuredTuning = SecuredTuning()


def collect_tuning_overrides(tuning: Tuning) -> dict[str, object]:
    """Return the parameters of `tuning` that differ from their defaults, keyed like "rounds.work"."""
    return {
        f"{stage}.{name}": value
        for stage, parameters in tuning._asdict().items()
        for name, value in parameters._asdict().items()
        if value != parameters._field_defaults[name]
    }


def parse_tuning(overrides: object) -> Tuning:
    """Return the default tuning with `overrides` applied: a dict such as {"rounds.work": 2000}."""
    if not isinstance(overrides, dict):
        raise InputError(f"`tuning` must be a dict such as {{'rounds.work': 2000}}, got {overrides!r}.")
    stages = Tuning()._asdict()
    for key, value in overrides.items():
        stage, _, name = str(key).partition(".")
        if stage not in stages or name not in stages[stage]._fields:
            raise InputError(f"Unknown `tuning` parameter {key!r}. See {__name__} for the valid names.")
        default = getattr(stages[stage], name)
        value = tuple(value) if isinstance(value, list) else value  # JSON stores a tuple as a list
        if not _is_valid_override(value, default):
            raise InputError(f"Invalid value {value!r} for `tuning` parameter {key} (default: {default!r}).")
        stages[stage] = stages[stage]._replace(**{name: value})
    return Tuning(**stages)


def _is_valid_override(value: object, default: object) -> bool:
    """Return whether `value` has the type and shape of `default`, and is positive where `default` is."""
    if isinstance(default, tuple):
        return (
            isinstance(value, tuple)
            and len(value) == len(default)
            and all(map(_is_valid_override, value, default, strict=True))
        )
    if not (isinstance(value, int | float) and isinstance(default, int | float)):
        return False
    has_type = isinstance(value, int) or isinstance(default, float)
    return has_type and math.isfinite(value) and (value > 0 or default <= 0)
