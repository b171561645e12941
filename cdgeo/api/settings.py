"""The options of design, sweep and evaluate, each declared once. Imports no heavy dependency."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cdgeo import units
from cdgeo.api import option_types
from cdgeo.errors import InputError, emit_warning
from cdgeo.model.costs import Budget, Prices
from cdgeo.model.secure_goal import SecureGoal
from cdgeo.model.vehicle import DEFAULT_OFFROAD_SPEED, Vehicle
from cdgeo.model.vehicle_limits import VehicleLimits
from cdgeo.optimization.rules import RULE_OPTIONS, RoadRules, get_explicit_rules
from cdgeo.optimization.search.tuning import Tuning
from cdgeo.option import (
    AIM_SECTION,
    OUTPUT_SECTION,
    RULES_SECTION,
    SEARCH_SECTION,
    SITE_SECTION,
    TERRAIN_SECTION,
    Option,
    declare_option,
    list_options,
)

MAX_RESTARTS = 100_000  # each allocates memory before any runs, and this many take hours
DESIGN, SWEEP, EVALUATE = ("design",), ("sweep",), ("evaluate",)
ALL_COMMANDS = DESIGN + SWEEP + EVALUATE
OPTION_LABELS = {"cell": "cell size", "restarts": "number of restarts", "offroad_speed": "off-road speed"}

DEFAULT_SECURE = SecureGoal(0.9, is_fraction=True)

Rasters = str | list[str] | None


@dataclass(frozen=True)
class Settings:
    """Validated options, in metres and seconds. Those that `command` does not take have their defaults."""

    command: str
    given: frozenset[str]  # the options that the caller set
    movable_doors: bool = True  # False only to resume a sweep of the first release
    is_earlier: bool = False  # True only to resume a sweep of the first or second release

    budget: Budget | None = declare_option(
        AIM_SECTION,
        option_types.COST,
        "What to spend: new road, such as 12km; a multiple of the cheapest network; or with prices, money. "
        "With a warning, or with no new roads, there is no limit unless you give one.",
        "2x",
        commands=DESIGN,
    )
    warning: Any = declare_option(
        AIM_SECTION,
        option_types.WARNING,
        "Find the cheapest layout that gives this warning: 90s or 1200m.",
        commands=DESIGN,
    )
    new_roads: bool = declare_option(
        AIM_SECTION,
        option_types.SWITCH,
        "Without new roads, existing ones are only closed.",
        True,
        commands=DESIGN,
    )
    budgets: list[Budget] = declare_option(
        AIM_SECTION,
        option_types.make_list_type(option_types.COST),
        "Lengths of new road, multiples of the cheapest network or sums of money, with commas.",
        "1.2x,1.4x,1.6x,1.8x,2x,2.5x,3x,4x",
        commands=SWEEP,
        shapes_roads=False,  # a checkpoint stores each layout's own budget and detour limit
    )
    detours: list[float | None] | None = declare_option(
        AIM_SECTION,
        option_types.make_list_type(option_types.DETOUR),
        "Detour limits to try at each budget, such as 1.5,2,none.",
        commands=SWEEP,
        shapes_roads=False,
    )
    tolerance: float = declare_option(
        SITE_SECTION,
        option_types.NON_NEGATIVE_LENGTH,
        "A road that ends this near another joins it.",
        "2m",
        commands=EVALUATE,
    )
    rules: RoadRules = declare_option(
        RULES_SECTION, option_types.ROAD_RULES, "A `RoadRules`.", RoadRules(), commands=ALL_COMMANDS
    )
    may_split: bool = declare_option(
        RULES_SECTION,
        option_types.SWITCH,
        "Let closures cut trips between the starts, targets and places.",
        False,
    )
    speed: float = declare_option(
        AIM_SECTION, option_types.SPEED, "Turns warning distance into time.", "50km/h", commands=ALL_COMMANDS
    )
    offroad_speed: float = declare_option(
        AIM_SECTION,
        option_types.SPEED,
        "The speed on open ground, at most that on roads.",
        DEFAULT_OFFROAD_SPEED,
        commands=ALL_COMMANDS,
    )
    vehicle: VehicleLimits | None = declare_option(
        AIM_SECTION,
        option_types.VEHICLE,
        "Time every warning for a vehicle that is driven flat out: car, truck or a TOML file.",
        commands=ALL_COMMANDS,
    )
    aim: str = declare_option(
        AIM_SECTION,
        option_types.make_choice_type("both", "road", "offroad", "secured"),
        "Which warning to seek: road, offroad, both, or secured, whose budget also covers barriers.",
        "both",
    )
    prices: Prices | None = declare_option(
        AIM_SECTION,
        option_types.PRICES,
        "Your rates for road, barrier lines, closures and gates, as TOML.",
        commands=ALL_COMMANDS,
    )
    secure: SecureGoal = declare_option(
        AIM_SECTION,
        option_types.SECURE,
        "What barrier lines must secure: a share of the warning on the road, a time, or none.",
        str(DEFAULT_SECURE),
        commands=DESIGN + EVALUATE,
    )
    dem: Rasters = declare_option(
        TERRAIN_SECTION,
        option_types.RASTER,
        "Elevation in metres, in one or more tiles.",
        commands=ALL_COMMANDS,
    )
    cost_raster: Rasters = declare_option(
        TERRAIN_SECTION, option_types.RASTER, "A factor on the cost of road.", commands=ALL_COMMANDS
    )
    mask: Rasters = declare_option(
        TERRAIN_SECTION,
        option_types.RASTER,
        "Ground is blocked where any mask is not zero.",
        commands=ALL_COMMANDS,
    )
    reuse_cost: float = declare_option(
        TERRAIN_SECTION,
        option_types.FRACTION,
        "The cost of existing road, where new road is 1. In money it is free.",
        0.1,
    )
    method: str = declare_option(
        SEARCH_SECTION,
        option_types.make_choice_type("auto", "reattachment", "random"),
        "auto obeys the road rules. reattachment and random are the paper's, and obey only the width.",
        "auto",
    )
    cell: float | None = declare_option(
        SEARCH_SECTION, option_types.LENGTH, "The mesh spacing. By default, for about 50,000 nodes."
    )
    mesh: str = declare_option(
        SEARCH_SECTION,
        option_types.make_choice_type("triangulated", "square"),
        "triangulated or square.",
        "triangulated",
    )
    seed: int = declare_option(
        SEARCH_SECTION, option_types.make_integer_type(0), "The same seed gives the same roads.", 0
    )
    restarts: int | None = declare_option(
        SEARCH_SECTION, option_types.make_integer_type(1), "The number of independent searches."
    )
    time_limit: float | None = declare_option(
        SEARCH_SECTION, option_types.TIME, "Search by the clock, so that results may differ."
    )
    tuning: Tuning = declare_option(
        SEARCH_SECTION, option_types.TUNING, "Changes to the search; see docs/architecture.md.", {}
    )
    title: str | None = declare_option(
        OUTPUT_SECTION,
        option_types.TEXT,
        "Heads every output. By default the boundary's name, or else the file's.",
        commands=ALL_COMMANDS,
        shapes_roads=False,
    )
    out_crs: Any = declare_option(
        OUTPUT_SECTION,
        option_types.CRS,
        "The result's CRS. By default the site's, or UTM.",
        commands=ALL_COMMANDS,
        shapes_roads=False,
    )

    @property
    def constant_speed_vehicle(self) -> Vehicle:
        """A vehicle with constant `speed` on roads and constant `offroad_speed` off them."""
        return Vehicle(self.speed, self.offroad_speed)

    @property
    def effective_prices(self) -> Prices:
        """`prices` if given, otherwise the default cost weights."""
        return self.prices or Prices()

    def to_dict(self) -> dict[str, Any]:
        """Return the options that reproduce these settings, as JSON values."""
        serialized = {}
        for name, option in list_options(self, self.command).items():
            value = getattr(self, name)
            serialized[name] = None if value is None else option.kind.serialize(value)
        return serialized


def read_settings(command: str, options: Mapping[str, Any]) -> Settings:
    """Apply defaults to `options` and convert their units. Raise InputError for an invalid option."""
    declared = list_options(Settings, command)
    for name in options.keys() - declared.keys():
        hint = f"The options are {', '.join(declared)}."
        if name in RULE_OPTIONS and "rules" in declared:
            hint = f"Pass road rules in `rules`, as in rules=cdgeo.RoadRules({name}=...)."
        raise InputError(f"There is no option {name!r}. {hint}")
    given = {name: "none" for name in options if declared[name].kind.accepts_none}
    given |= {name: value for name, value in options.items() if value is not None}
    values: dict[str, Any] = {}
    for name, option in list_options(Settings).items():
        value = given.get(name, option.default)
        label = OPTION_LABELS.get(name, name.replace("_", " "))
        values[name] = None if value is None else option.kind.parse(value, label)
    settings = Settings(command, frozenset(given), **values)
    _check_option_conflicts(settings)
    return _resolve_dependent_options(settings)


def get_command_flags(command: str) -> dict[str, Option]:
    """Return the options of `command` in the CLI and the plugin, with one flag per road rule."""
    flags: dict[str, Option] = {}
    for name, option in list_options(Settings, command).items():
        flags |= RULE_OPTIONS if name == "rules" else {name: option}
    return {name: option for name, option in flags.items() if option.kind.name != "PYTHON"}


def _check_option_conflicts(settings: Settings) -> None:
    """Raise InputError for conflicting options, and warn about options that are ignored."""
    method = settings.method
    if (settings.restarts or 0) > MAX_RESTARTS:
        raise InputError(
            f"--restarts is over its limit of {MAX_RESTARTS:,}. To search longer, use --time-limit."
        )
    if settings.detours and method != "auto":
        raise InputError(f"The method {method} obeys no detour limit. Use auto to compare limits.")
    requested_rules = [
        name for name, value in get_explicit_rules(settings.rules).items() if value and name != "width"
    ]
    if requested_rules and method != "auto":
        flags = ", ".join(RULE_OPTIONS[name].format_flag(name) for name in requested_rules)
        emit_warning(f"The method {method} obeys only the width, and ignores {flags}.")
    elif "max_grade" in requested_rules and not settings.dem:
        emit_warning("--max-grade is ignored, as there is no --dem.")
    if method != "auto" and "aim" in settings.given and settings.aim != "road":
        emit_warning(f"The method {method} does not optimise the off-road warning time, and ignores --aim.")
    elif settings.aim == "secured" and "secure" in settings.given and settings.secure != DEFAULT_SECURE:
        raise InputError(
            "--aim secured chooses the barrier lines itself, so it takes no --secure. "
            "Set a warning time with --warning, or set a --budget."
        )


def _resolve_dependent_options(settings: Settings) -> Settings:
    """Return `settings` with the values that depend on other options resolved."""
    given, warning = settings.given, settings.warning
    offroad_speed = settings.offroad_speed if "offroad_speed" in given else None
    vehicle = Vehicle.from_speeds(settings.speed, offroad_speed)
    if settings.vehicle and settings.vehicle.top_speed_mps < vehicle.offroad_speed_mps:
        raise InputError(
            f"The vehicle's top speed, {settings.vehicle.top_speed_kmh:g} km/h, is below its speed on open "
            f"ground, {units.to_kmh(vehicle.offroad_speed_mps):g} km/h. Lower --offroad-speed."
        )
    if isinstance(warning, str) and not settings.vehicle:  # with --vehicle, a time has no fixed distance
        warning = vehicle.to_metres(units.parse_duration(warning))
    has_budget = "budget" in given or (warning is None and settings.new_roads)
    budgets = [settings.budget, *settings.budgets] if settings.budget else settings.budgets
    is_monetary = [budget.to_road_units(settings.effective_prices) != budget for budget in budgets]
    has_monetary_cost = any(is_monetary) or (settings.prices and settings.aim == "secured")
    return replace(
        settings,
        reuse_cost=0.0 if has_monetary_cost and "reuse_cost" not in given else settings.reuse_cost,
        budget=settings.budget if has_budget else None,
        warning=warning,
        offroad_speed=vehicle.offroad_speed_mps,
        aim=settings.aim if settings.method == "auto" else "road",
    )
