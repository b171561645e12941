"""Option declarations, each a single dataclass field. This module has no slow imports.

The Python API, the command line, the QGIS plugin, the summary and the sweep checkpoint are all derived from
the declarations, which are in `Settings` and `RoadRules`.
"""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import field, fields
from typing import Any, NamedTuple

SITE_SECTION, AIM_SECTION, RULES_SECTION = "Site", "Aim", "Road rules"
TERRAIN_SECTION, SEARCH_SECTION, OUTPUT_SECTION = "Terrain", "Search", "Output"


class OptionType(NamedTuple):
    """The value type of an option."""

    name: str  # as --help shows it. SWITCH, N, SHARE and RASTER are not typed as text; PYTHON has no flag.
    parse: Callable[[Any, str], Any]  # validates a user's value, given the option's name
    serialize: Callable[[Any], Any] = lambda value: value  # converts a parsed value to JSON
    accepts_none: bool = False  # whether None disables the option, instead of selecting its default


class Option(NamedTuple):
    """The declaration of an option, without its name."""

    section: str  # of --help
    kind: OptionType
    help: str
    default: Any = None  # unparsed, as a user would give it
    commands: tuple[str, ...] = ("design", "sweep")
    shapes_roads: bool = True  # False if a sweep may resume with a different value

    def format_flag(self, name: str) -> str:
        """Return the flag for `name`. A switch that is on by default has the flag --no-NAME."""
        return ("--no-" if self.default is True else "--") + name.replace("_", "-")

    @property
    def default_text(self) -> str:
        """The default as --help shows it, or an empty string."""
        return "" if self.default is None or self.kind.name in ("SWITCH", "PYTHON") else str(self.default)


def declare_option(
    section: str,
    kind: OptionType,
    help_text: str,
    default: Any = None,
    *,
    unset: object = None,
    **attributes: Any,
) -> Any:
    """Return a dataclass field for an `Option`. `unset` is its value until the option is parsed."""
    return field(default=unset, metadata={"option": Option(section, kind, help_text, default, **attributes)})


def list_options(options_class: Any, command: str | None = None) -> dict[str, Option]:
    """Return the options that `options_class` declares, or only those that `command` accepts."""
    options = {member.name: member.metadata["option"] for member in fields(options_class) if member.metadata}
    return {name: option for name, option in options.items() if command is None or command in option.commands}


def document_options[T](options: dict[str, Option] | None = None) -> Callable[[T], T]:
    """Return a decorator that lists options, by default a dataclass's own, at {options} in a docstring."""

    def insert_options(target: T) -> T:
        lines = []
        for name, option in (options or list_options(target)).items():
            default = f" Default {option.default_text}." if option.default_text else ""
            lines += [name, *(f"    {line}" for line in textwrap.wrap(option.help + default, 96))]
        target.__doc__ = inspect.cleandoc(target.__doc__ or "").replace("{options}", "\n".join(lines))
        return target

    return insert_options
