"""Option groups that several commands share, and --help output with one section per topic."""

import dataclasses
import functools
import inspect
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

from cdgeo.api.settings import get_command_flags
from cdgeo.cli.options import make_cli_option
from cdgeo.option import Option

# Type annotations by option type name. Any other is a string, which the library parses and validates.
ANNOTATIONS = {"SWITCH": bool, "N": int | None, "SHARE": float | None, "RASTER": list[Path] | None}


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Expose each group's members to typer as options, and pass the assembled groups to `command`.

    A group is a parameter whose type is a dataclass, or `options`: the library's keywords for the command.
    """
    parameters = inspect.signature(command).parameters
    factories: dict[str, Callable[..., object]] = {}
    members: dict[str, Mapping[str, inspect.Parameter]] = {}
    for name, parameter in parameters.items():
        if name == "options":
            flags = get_command_flags(command.__name__)
            factories[name] = functools.partial(_collect_keywords, flags)
            members[name] = {key: _build_parameter(key, flag) for key, flag in flags.items()}
        elif isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            factories[name] = parameter.annotation
            members[name] = inspect.signature(parameter.annotation).parameters
    flat_parameters = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for member in members.get(name, {name: parameter}).values()
    ]

    @functools.wraps(command)
    def invoke_command(**values: Any) -> None:
        groups = {
            name: factory(**{key: values.pop(key) for key in members[name]})
            for name, factory in factories.items()
        }
        command(**groups, **values)

    invoke_command.__signature__ = inspect.Signature(flat_parameters)  # type: ignore[attr-defined]
    invoke_command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat_parameters}
    return invoke_command


def _build_parameter(name: str, declared: Option) -> inspect.Parameter:
    help_text = declared.help + (f"  [default: {declared.default_text}]" if declared.default_text else "")
    flag = declared.format_flag(name)
    if declared.kind.name == "SWITCH":
        default = make_cli_option(declared.section, flag, help_text, False)
    else:
        default = make_cli_option(declared.section, f"{flag} {declared.kind.name}", help_text)
    annotation = ANNOTATIONS.get(declared.kind.name, str | None)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _collect_keywords(flags: dict[str, Option], /, **values: Any) -> dict[str, Any]:
    """Return the options that were given. A switch that is given has the opposite of its default."""
    given = {name: value for name, value in values.items() if value is not None and value is not False}
    return {name: not flags[name].default if value is True else value for name, value in given.items()}


class SectionedCommand(TyperCommand):
    """A command whose plain help has a section for each panel. Rich's help would load too slowly."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse `args`, and warn if an option that takes one value is repeated."""
        option_counts: Counter[Any] = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        remaining_args = super().parse_args(ctx, args)
        for given_option, count in option_counts.items():
            if count > 1 and not (given_option.multiple or given_option.is_flag or ctx.params.get("quiet")):
                flag = given_option.opts[0]
                typer.echo(f"Warning: {flag} was given {count} times, and only the last counts.", err=True)
        return remaining_args

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                fallback = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections[getattr(parameter, "rich_help_panel", None) or fallback].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
