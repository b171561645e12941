"""Compile-time constants of the site search, each with its unit and rationale.

A "span" is the site's minimum spanning tree length per target, which makes a constant independent of the
site's size. One "operation" takes about as long as one local move. Kernels read `PARAMS` as constants, so a
change here recompiles them. The run-time parameters are in `tuning`.
"""

from typing import NamedTuple

Pair = tuple[float, float]  # (minimum, maximum), unless the field's comment names two values


class LimitParams(NamedTuple):
    """The loss terms that enforce a layout's limits."""

    max_exponent: float = 4.0  # a limit term's slope is capped at exp(max_exponent), to prevent overflow
    winding_fraction: float = 0.99  # unpenalised fraction of the extra length that the winding limit allows
    min_target_weight: float = 0.1  # in the winding term; a smaller one would make a place's road rigid
    min_exponent: float = -20.0  # exp of a smaller exponent is taken as 0, which avoids most calls


class PenaltyParams(NamedTuple):
    """Penalties for a road's shape, in addition to its length."""

    per_vertex: float = 0.01  # spans per bend or fork, so that one with no benefit is removed
    per_radian: float = 0.006  # spans per radian at the maximum radius, so that straight roads win ties
    reversal: float = 0.1  # spans per full reversal at a fork, which drivers do not expect
    spiral: float = 0.1  # spans per squared radian beyond a U-turn; spirals add warning distance cheaply
    road_proximity: float = 0.3  # metres per metre within the separation of an existing road
    on_road_factor: float = 5.0  # multiplier on an existing road, so a crossing costs about one closure
    crowding_penalty: float = 0.1  # metres per metre at zero clearance, so that roads spread out
    clearance_spans: float = 0.25  # preferred clearance in spans; at least two separations are used
    crowding_slope: float = 2.0  # maximum fraction of that penalty removed by a shift of one clearance
    crowding_samples: int = 8  # points per piece; a soft constraint needs no more precision
    max_radii_per_span: float = 2.5  # span / maximum useful bend radius, which is at least two minimum radii


class DoorParams(NamedTuple):
    """Parameters for the point where a road meets a building."""

    approach_ratio: float = 1.25  # metres of road counted per metre nearer the wall: 37° from the normal
    free_approach_m: float = 15.0  # distance from the wall at which the ratio doubles, exempting far roads
    slack_m: float = 1.0  # length that always counts, so that a door can move
    discount_factor: float = 1.5  # multiplies the uncounted length, so that the search removes it
    probe_step: Pair = (2.0, 0.2)  # sample spacing: metres, plus a fraction of the distance to the door
    keep_probability: float = 0.3  # that a new route keeps its door
    nearest_probability: float = 0.35  # that it ends at the nearest wall; else anywhere, for longer routes
    default_probability: float = 0.3  # that a random door is the one on an existing road, if there is one
    driveway_probability: float = 0.85  # that it uses its driveway instead, if that would otherwise expose it


class JunctionParams(NamedTuple):
    """Parameters for enforcing the junction rules."""

    per_radian_m: float = 12.0  # violation per radian; about the shift of a nearby bend that repairs it
    per_road_m: float = 10.0  # violation per excess road or crossing
    tolerance_m: float = 0.02  # distance within which a vertex lies on an existing road
    index_cell_m: float = 20.0  # cell size of the index of existing roads: a few segments per cell
    stub_radii: float = 0.8  # straight length, in minimum radii, that leaves a junction at a valid angle
    heading_count: int = 36  # headings tried for that straight
    throat_radii: float = 3.0  # minimum radii within which bends move with their junction
    grid_angle_fraction: float = 0.7  # of the junction angle, required of mesh edges, which turn by 45°
    sharp_angle_penalty_m: float = 60.0  # for joining at a smaller angle, which repair seldom fixes


class OffroadParams(NamedTuple):
    """Parameters of the search's estimate of the off-road warning time."""

    outline_tolerance_m: float = 0.2  # removes a building's small details, which would slow every move
    min_outline_sides: int = 20  # for a large building; the error for a road one diameter away is under 1%
    min_side_m: float = 10.0  # small buildings need fewer sides
    road_probes: int = 6  # sample points on a target's road within its off-road distance; more gain little
    cutoff_softnesses: float = 4.0  # above a target's off-road distance, beyond which a road is ignored
    min_weight_fraction: float = 0.1  # of the nearest road's weight; moving a road with less gains nothing
    door_separations: float = 2.0  # distance from a door within which an existing road is that building's own
    wall_separations: float = 0.5  # new roads' minimum distance from walls, if an existing road is nearer


class MoveParams(NamedTuple):
    """The local moves. Fields through `change_radius` are probabilities; the remainder slides a fork."""

    shift: float = 0.52  # most of the improvement comes from moving one vertex
    shift_junction_fraction: float = 0.3  # of the shifts of a fork or door, which also move nearby bends
    shift_link: float = 0.10  # escapes local optima where neither endpoint can move alone
    add_bend: float = 0.07  # slightly less likely than removals, so that roads stay simple
    split_bend: float = 0.02
    remove_vertex: float = 0.06
    merge_bends: float = 0.04
    change_radius: float = 0.08
    max_step_radii: float = 8.0  # minimum radii, or the link's length if greater; lets a short link grow
    along_incoming: float = 0.25  # probability that a shift follows the incoming link, keeping it feasible
    along_outgoing: float = 0.25  # the same for an outgoing link; other shifts have a random direction
    parallel: float = 0.6  # probability that a link is translated without rotation
    pivot_range: Pair = (-2.0, 1.0)  # else the parent's shift, as a fraction of the child's: any pivot
    merge_max_links: float = 4.0  # two bends whose outer links intersect farther away merge between them
    max_radius_factor: float = 2.5  # maximum factor by which one move changes a radius
    whole_branch: float = 0.7  # probability that a slide moves a branch's upper end, not a bend within it
    skip_nearest: float = 0.7  # maximum probability that a slide skips the nearest road for the next


class RepairParams(NamedTuple):
    """Parameters for repairing a violation with local moves."""

    min_step_range_m: Pair = (0.02, 1.0)  # the minimum step is the violation, clamped to this range
    large_violation_m: float = 30.0  # above this, 90% of repairs fail, and slowly
    large_stall_factor: int = 3  # such repairs are abandoned this many times sooner
    progress_fraction: float = 0.7  # of the violation, which must be reached to reset the stall counter
    cost_weight: float = 0.005  # metres of violation per metre of road, so that repairs stay short
    parent_probability: float = 0.35  # that a repair moves the parent of the violating vertex
    child_probability: float = 0.15  # the same for its child; both determine the piece's shape


class RuleParams(NamedTuple):
    """Parameters that convert the rules to violations in metres."""

    safety_factor: float = 1.001  # margin on every rule, so that rounding errors never violate one
    arc_step_fraction: float = 0.999  # of the maximum turn per chord, for the same reason
    min_arc_step_degrees: float = 0.5  # per chord; meets the tolerance for radii up to 4 km
    spread_safety_factor: float = 1.002  # the same for the distance by road, where two lengths are rounded
    fallback_radius_m: float = 0.1  # used if the minimum radius is disabled, as arcs need a positive one
    fallback_separation_m: float = 0.5  # used if the separation is disabled, so that roads never cross
    min_link_m: float = 0.5  # a shorter link has no stable heading
    rise_weight: float = 10.0  # per metre of excess rise, which takes about that much road to remove
    turn_weight: Pair = (0.1, 2.0)  # range of the weight that a too tight bend gets from its turn
    max_gentle_turn: float = 1.5  # sum of tangents; two bends below it turn under 150° and cannot cross
    max_raster_cells: int = 1500  # per side of the raster of existing roads, which bounds its memory
    cells_per_separation: float = 5.0  # resolution of that raster; a penalty needs no more precision
    parallel_sine: float = 0.35  # sine of the angle below which a new road is parallel to an existing one


class RoutingParams(NamedTuple):
    """Parameters of the coarse mesh and its path weights."""

    cell_factor: float = 3.0  # cells of the site's mesh: a ninth of the nodes; local search restores detail
    detour_factor: float = 1.02  # allowed ratio of a mesh path to a straight line, as the path zigzags
    straightening_factor: float = 0.96  # fraction of a path's length that remains after simplification
    outline_weight: float = 0.3  # extra weight on an outline, where a bend has no clearance
    road_proximity: float = 0.1  # extra weight near existing roads, to match the penalty
    off_site_penalty: float = 100.0  # per metre of existing road off the site, so that no route uses it
    min_weight_per_m: float = 0.02  # so that zero-cost road is still kept short
    grade_fraction: float = 0.95  # of the limit, above which an edge is penalised; simplifying adds grade
    steiner_weight: float = 0.2  # weight multiplier for an edge near the Steiner tree
    link_cells: float = 1.2  # maximum link length from a node to a road, so that every road has one
    buffer_rate: float = 0.27  # change in distance per metre travelled in a buffer; just above the rule's 1/4
    buffer_penalty: Pair = (2.0, 20.0)  # per metre: at a buffer's edge, and in addition at its centre
    crowded_start_factor: float = 10.0  # weight per metre of a first link that heads toward another road
    overrun_penalty: float = 10.0  # per metre over the detour limit, which local search can recover
    lead_search_factor: float = 1.2  # search radius for a lead's endpoint, in lead lengths
    lead_noise: float = 0.1  # exponent on a random fraction of its length, which favours far endpoints
    arc_stride_rad: float = 0.3  # arc angle that is buffered as one segment; finer than the mesh
    deviation_cells: float = 1.6  # twice the maximum deviation in simplification, to preserve the shape
    obstacle_tolerance: float = 0.15  # half widths by which a path may cut a corner, like the coarse outline
    arc_split: Pair = (0.2, 0.8)  # fractions of an arc at which a fork may split it into two usable bends
    min_cosine_squared: float = 0.25  # of half a turn; caps the outward offset of a hairpin's corner
    free_slots: int = 8  # vertices in addition to a route's corners, for the fork and later moves


class OperationCountParams(NamedTuple):
    """The operation count of each step, roughly proportional to its run time."""

    copy: Pair = (60.0, 0.2)  # per tree, and per vertex
    traversal: float = 0.015  # per vertex measured, or per sample tested for crowding
    move: float = 1.5  # in the final local search, excluding its traversal
    piece: float = 0.5  # checked against the obstacles
    chord: float = 0.1  # the same
    pair: float = 0.2  # of pieces checked for separation
    segment_pair: float = 0.02
    sample: float = 0.01  # per raster sample, or per node that is reset
    probe: float = 0.004  # per sample point of an outline or a dedicated approach, against one piece
    node: float = 0.05  # per node that Dijkstra settles


class SearchParams(NamedTuple):
    """The constants of the site search."""

    limits: LimitParams = LimitParams()
    penalties: PenaltyParams = PenaltyParams()
    doors: DoorParams = DoorParams()
    junctions: JunctionParams = JunctionParams()
    offroad: OffroadParams = OffroadParams()
    moves: MoveParams = MoveParams()
    repair: RepairParams = RepairParams()
    rules: RuleParams = RuleParams()
    routing: RoutingParams = RoutingParams()
    operations: OperationCountParams = OperationCountParams()


PARAMS = SearchParams()
