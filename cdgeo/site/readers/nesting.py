"""The maximum nesting depth, checked before a recursive parser can overflow the stack."""

import re
from collections.abc import Iterable
from itertools import accumulate

from cdgeo.errors import InputError

MAX_NESTING_DEPTH = 64  # real files stay under 20, and Python's parsers fail at a few hundred

_JSON_STRING = re.compile(rb'(?s)"[^"\\]*+(?:\\.[^"\\]*+)*+"?')
_DEPTH_CHANGES = dict.fromkeys(b"([{", 1) | dict.fromkeys(b")]}", -1)
_NOT_BRACKETS = bytes(set(range(256)) - _DEPTH_CHANGES.keys())


def check_bracket_depth(data: bytes, source: str) -> None:
    """Raise InputError if the brackets of the JSON or WKT `data` nest beyond `MAX_NESTING_DEPTH`."""
    brackets = _JSON_STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
    check_nesting_depth(map(_DEPTH_CHANGES.__getitem__, brackets), source)


def check_nesting_depth(depth_changes: Iterable[int], source: str) -> None:
    """Raise InputError if the running sum of `depth_changes` (1 or -1) exceeds `MAX_NESTING_DEPTH`."""
    if max(accumulate(depth_changes), default=0) > MAX_NESTING_DEPTH:
        raise make_nesting_error(source)


def make_nesting_error(source: str, max_depth: int = MAX_NESTING_DEPTH) -> InputError:
    """Return the InputError for an input that is nested more than `max_depth` levels deep."""
    return InputError(
        f"{source} is nested too deeply: the maximum nesting depth is {max_depth}. Flatten or extract it."
    )
