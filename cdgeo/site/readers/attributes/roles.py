"""Assign a role to each feature, from its attributes or the name of its layer or KML folder."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.attributes.saved_plan import WORK_ITEM_ROLE, resolve_plan_layers
from cdgeo.site.readers.layer import LAYER_SEPARATOR, Layer, split_heading, split_words

type RoleMapping = Mapping[str, str] | Iterable[str] | None

_ALIASES = {
    "boundary": "boundary, boundaries, perimeter, border, outline, extent, aoi, study",
    "exclusion": "exclusion, exclude, excluded, obstacle, obstruction, no go, keep out, off limits, blocked, "
    "restricted, avoid, fence, wall, water, stream, river, lake",
    "start": "start, starting, gate, gateway, entrance, entry, entries, origin, source, access",
    "target": "target, destination, goal, objective, asset",
    "place": "place",
    "responder": "responder",  # the origin of a response force
    "door": "door",
    "road": "road, street, roadway, road network, driveway",
    "costly": "costly, costly ground",
    "closure": "closure, road closure, roadblock",
    "barrier": "barrier",  # a closure if it is a point among roads, else an exclusion
    "ignore": "ignore, ignored, candidate, junction, shortcut, containment, ways in",
}
_ROLE_BY_ALIAS = {
    alias.replace(" ", "") + plural: role
    for role, spellings in _ALIASES.items()
    for alias in spellings.split(", ")
    for plural in ("", "s")
}
_STOP_WORDS = re.compile(r"(area|existing|layer|line|location|main|point|polygon|site|zone)s?|\d+")
# These words are too common to imply a role within a longer name.
_AMBIGUOUS_WORDS = set(split_words("study access source outline extent water place places door doors"))
# With one of these words, an alias refers to something else: a gate valve, road markings, wall dimensions.
_DISQUALIFYING_WORDS = re.compile(
    r"no|non|not|old|demo(lished|lition)?|(valve|pipe|text|txt|label|anno|dim|dimension|light|lighting|sign|"
    r"marking|kerb|curb|edge)s?"
)
# With "water", these words denote a water supply.
_PIPE_WORDS = {"main", "mains", "line", "lines", "point", "points"}
_FALLBACK_COLUMNS = split_words("type kind category class layer folder sym description desc cmt")
_CHOICES = "boundary, exclusion, costly, start, target, door, place, responder, road or ignore"
_BLANK = "blank"
# For each role, the other roles that are selected with it.
_COMPANION_ROLES = {"road": ["closure", "barrier"], "place": ["responder"]}


class RoleAliases:
    """The accepted names of each role: the built-in aliases and the user's."""

    def __init__(self, mapping: RoleMapping = None) -> None:
        self.user_aliases: dict[str, str] = {}
        for alias, role in _parse_alias_pairs(mapping):
            if (canonical_role := _ROLE_BY_ALIAS.get("".join(split_words(role)))) is None:
                raise InputError(f"--role {alias}={role}: the role must be {_CHOICES}.")
            self.user_aliases[_normalize_alias(alias)] = canonical_role

    def resolve_role(self, text: str) -> str:
        """Return the role for which `text` is an alias, or ""."""
        parts = split_words(text)
        core = "".join(word for word in parts if not _STOP_WORDS.fullmatch(word))
        if core == "water" and _PIPE_WORDS.intersection(parts):
            core = ""
        return (
            self.user_aliases.get(_normalize_alias(text))
            or _ROLE_BY_ALIAS.get("".join(parts))
            or _ROLE_BY_ALIAS.get(core, "")
        )

    def resolve_layer_role(self, name: str) -> str:
        """Return the role of the layer `name`, else that of the innermost folder with a role, or ""."""
        return next(filter(None, map(self.resolve_role, [name, *reversed(name.split(LAYER_SEPARATOR))])), "")

    def find_role_in_name(self, text: str) -> str:
        """Return the single role that a word of `text` denotes, as in "depot_gates_v2", or ""."""
        parts = set(split_heading(text)) - _AMBIGUOUS_WORDS
        roles = {_ROLE_BY_ALIAS[word] for word in parts if word in _ROLE_BY_ALIAS} - {"ignore"}
        return roles.pop() if len(roles) == 1 and not any(map(_DISQUALIFYING_WORDS.fullmatch, parts)) else ""


def assign_roles(layers: list[Layer], aliases: RoleAliases) -> list[Layer]:
    """Assign a role to each feature of a site file's `layers`. Warn or raise for those that have none."""
    assigned, unassigned = [], []
    for layer in resolve_plan_layers(layers, aliases.user_aliases):
        if layer.work_kinds:
            assigned.append(_set_roles(layer, [WORK_ITEM_ROLE] * len(layer.frame)))
            continue
        roles, labels = _read_declared_roles(layer, aliases)
        if not all(roles):
            if labels:
                raise _make_unknown_role_error(layer, labels, roles)
            roles = _infer_roles(layer, aliases)
        if any(roles):
            assigned.append(_set_roles(layer, roles))
        else:
            unassigned.append(layer)
    if unassigned:
        names = format_list(layer.source for layer in unassigned)
        remedy = f"--role {_quote_argument(unassigned[0].name)}=ROLE, where ROLE is {_CHOICES}"
        if not assigned:
            raise InputError(
                f"No roles were found for the features in {names}. Add a `role` column, pass each file "
                f"as --boundary, --exclude, --start or --target, or add {remedy}."
            )
        emit_warning(f"Skipped {names}: the name is not a role, and there is no `role` column. Add {remedy}.")
    return assigned


def select_role_features(layers: list[Layer], role: str, aliases: RoleAliases) -> list[Layer]:
    """Select the features of `layers` that have `role`, or all their features if none has it."""
    layers = [layer for layer in resolve_plan_layers(layers, aliases.user_aliases) if not layer.work_kinds]
    declared = [_read_declared_roles(layer, aliases, role if len(layers) == 1 else "") for layer in layers]
    role_arrays = [np.array(roles, object) for roles, _ in declared]
    present_roles = {row_role for roles, _ in declared for row_role in roles}
    is_whole_site = {"start", "target"} <= present_roles
    if role not in present_roles:
        _check_single_role(layers, role, is_whole_site)
        other_roles = {r for roles, labels in declared if labels for r in roles} - {"", "ignore"}
        if role_list := format_list(sorted(other_roles)):
            emit_warning(f"Read {layers[0].source} as {role}, though its features are marked {role_list}.")
        return [
            _set_roles(layer, np.where(row_roles == "ignore", "ignore", role))
            for layer, row_roles in zip(layers, role_arrays, strict=True)
        ]
    requested = [role, *_COMPANION_ROLES.get(role, [])]
    selected, skipped = [], []
    for layer, row_roles in zip(layers, role_arrays, strict=True):
        if role == "exclusion":
            row_roles = np.where(np.isin(row_roles, ["", "barrier"]), role, row_roles)
        elif role in row_roles:
            row_roles = np.where(row_roles == "", role, row_roles)
        is_selected = np.isin(row_roles, requested)
        selected.append(_set_roles(layer, np.where(is_selected, row_roles, "ignore")))
        if skipped_count := int((~is_selected & (row_roles != "ignore")).sum()):
            skipped.append(f"{skipped_count} of {layer.source}")
    if skipped and not is_whole_site:
        emit_warning(f"Read only the features with the role {role}, and skipped {format_list(skipped)}.")
    return selected


def _check_single_role(layers: list[Layer], role: str, is_whole_site: bool) -> None:
    """Raise InputError if `layers` evidently contain other roles, so `role` cannot apply to them all."""
    if len(layers) > 1 and (role != "exclusion" or is_whole_site):
        sources = format_list((layer.source for layer in layers), max_items=12)
        raise InputError(f"The layer for the role {role} is ambiguous: {sources}. Select one as FILE:LAYER.")
    if is_whole_site:
        raise InputError(f"{layers[0].source} is a whole site, and none of its features has the role {role}.")


def _read_declared_roles(
    layer: Layer, aliases: RoleAliases, explicit_role: str = ""
) -> tuple[list[str], list[str]]:
    """Return each feature's role or "", and the cells of the role column ([] if there is none).

    `explicit_role` is the role for which the user passed `layer`. It overrides the layer's name.
    """
    user_role = aliases.user_aliases.get(_normalize_alias(layer.name), "")
    layer_role = explicit_role or aliases.resolve_layer_role(layer.name)
    if layer_role == "door" and not explicit_role and (layer.frame.geom_type != "Point").any():
        layer_role = user_role  # this is an architectural layer of door swings
    is_ignored = not explicit_role and user_role == "ignore"
    labels = [] if is_ignored else _find_role_column(layer, aliases, layer_role)
    if not labels:
        return [layer_role] * len(layer.frame), []
    default_role = aliases.resolve_role(_BLANK) or ("" if layer_role == "ignore" else layer_role)
    roles = {label: aliases.resolve_role(label) if label else default_role for label in set(labels)}
    return [roles[label] for label in labels], [label or _BLANK for label in labels]


def _find_role_column(layer: Layer, aliases: RoleAliases, layer_role: str) -> list[str]:
    """Return the `role` column, or a fallback column such as `type` if its values are roles."""
    if any(labels := layer.get_texts("role", "roles", "siterole")):
        return labels
    for labels in map(layer.get_texts, _FALLBACK_COLUMNS):
        roles = set(map(aliases.resolve_role, set(labels)))
        if {"start", "target"} <= roles or not (layer_role or "" in roles):
            return labels
    return []


def _infer_roles(layer: Layer, aliases: RoleAliases) -> list[str]:
    """Infer roles from words in the layer's name, or else in every feature's name, and warn."""
    names = layer.get_texts("name")
    roles = [aliases.resolve_role(name) or aliases.find_role_in_name(name) for name in names]
    if role := aliases.find_role_in_name(layer.name):
        argument = _quote_argument(layer.name)
        emit_warning(f"Read {layer.source} as {role}, from its name. Otherwise add --role {argument}=ROLE.")
        return [role] * len(names)
    if all(roles):
        pairs = (f"{name!r} as {role}" for name, role in zip(names, roles, strict=True))
        emit_warning(f"Inferred the roles in {layer.source} from the features' names: {format_list(pairs)}.")
        return roles
    if any(roles) and layer.kind == "gpx":
        raise _make_unknown_role_error(layer, names, roles)
    return []


def _make_unknown_role_error(layer: Layer, labels: list[str], roles: list[str]) -> InputError:
    unknown_labels = [label or _BLANK for label, role in zip(labels, roles, strict=True) if not role]
    summary = format_list(f"{label!r} ({count})" for label, count in Counter(unknown_labels).items())
    return InputError(
        f"{layer.source} has features with an unknown role: {summary}. Correct them, or map each one "
        f"with --role {_quote_argument(unknown_labels[0])}=ROLE, where ROLE is {_CHOICES}."
    )


def _set_roles(layer: Layer, roles: Iterable[str]) -> Layer:
    frame = layer.frame.drop(columns="role", errors="ignore").assign(role=list(roles))
    return replace(layer, frame=frame[frame["role"] != "ignore"])


def _parse_alias_pairs(mapping: RoleMapping) -> list[tuple[str, str]]:
    if isinstance(mapping, Mapping):
        return list(mapping.items())
    pairs = []
    for text in [mapping] if isinstance(mapping, str) else mapping or ():
        alias, equals, role = text.rpartition("=")
        if not equals:
            raise InputError(f"--role {text!r} must have the form NAME=ROLE, such as --role hangar=target.")
        pairs.append((alias, role))
    return pairs


def _normalize_alias(text: str) -> str:
    return "".join(split_words(text)) or text


def _quote_argument(text: str) -> str:
    return text if re.fullmatch(r"[\w.-]+", text) else repr(text)
