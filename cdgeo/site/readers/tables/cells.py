"""Parsers for a position in a single cell: a coordinate pair, a grid reference, WKT or WKB."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mgrs import MGRS
from mgrs.core import MGRSError

from cdgeo.errors import catch_warnings_locked
from cdgeo.site.readers.numbers import parse_degrees, parse_hemisphere

BANDS = "CDEFGHJKLMNPQRSTUVWX"  # of latitude, from south to north
_ZONE = rf"(0?[1-9]|[1-5]\d|60) ?([{BANDS}])"
_MGRS = re.compile(rf"{_ZONE} ?([A-HJ-NP-Z][A-HJ-NP-V]) ?((?:\d\d){{1,5}}|\d{{1,5}} \d{{1,5}})")
_UTM = re.compile(
    rf"(?:UTM )?(?:ZONE )?{_ZONE}[ ,;]+(\d{{6}}(?:\.\d+)?) ?M? ?E?[ ,;]+(\d{{1,8}}(?:\.\d+)?) ?M? ?N?"
)
_SHAPE = re.compile(
    r"(?i)(SRID=\d+;)?\s*[a-z]*(point|string|polygon|collection|curve|surface|tin|triangle)[ zm]*\(.*|"
    r'(\\x|0x)?0[01][0-9a-f]{16,}|\{.*"coordinates".*',
    re.DOTALL,
)
_MAX_PAIR_CHARACTERS = 100
# Separators of a coordinate pair, most likely first. A comma may also be a decimal separator.
_PAIR_SEPARATORS = (r"\s*[;/|]\s*", r"\s*,\s+", r"\s*,", r"(?i)(?<=[NS])\s*|\s*(?=[EW]\s*\d)", r"\s+")


class UtmPoint(NamedTuple):
    """A position in UTM."""

    zone: int
    letter: str  # a band of latitude, or a hemisphere
    x: float
    y: float


def is_shape(text: str) -> bool:
    """Return whether `text` matches the pattern of WKT, hex WKB or GeoJSON."""
    return bool(_SHAPE.fullmatch(text))


def is_position(text: str) -> bool:
    """Return whether `text` is a grid reference or a coordinate pair."""
    return bool(is_mgrs(text) or parse_utm(text) or split_pair(text))


def is_mgrs(text: str) -> bool:
    """Return whether `text` matches the pattern of an MGRS or US National Grid reference."""
    return bool(_MGRS.fullmatch(_normalize_text(text)))


def parse_mgrs(text: str) -> tuple[UtmPoint, float]:
    """Return the corner and the side in metres of the MGRS square `text`, or raise ValueError."""
    match = _MGRS.fullmatch(_normalize_text(text))
    if not match or len(set(map(len, match[4].split()))) > 1:
        raise ValueError(text)
    digits = match[4].replace(" ", "")
    try:
        # mgrs only warns if the square is outside its latitude band, which means that a letter is wrong.
        with catch_warnings_locked(action="error", category=RuntimeWarning):
            zone, hemisphere, x, y = MGRS().MGRSToUTM(f"{int(match[1]):02}{match[2]}{match[3]}{digits}")
    except (MGRSError, RuntimeWarning) as error:
        raise ValueError(text) from error
    return UtmPoint(zone, "N" if hemisphere == "N" else "M", x, y), 10.0 ** (5 - len(digits) // 2)


def parse_utm(text: str) -> UtmPoint | None:
    """Parse a UTM position such as 33U 500700 5600120. Return None if `text` does not match."""
    match = _UTM.fullmatch(_normalize_text(text))
    return UtmPoint(int(match[1]), match[2], float(match[3]), float(match[4])) if match else None


def split_pair(text: str) -> tuple[str, str] | None:
    """Split `text` into two coordinates. Return None if there is no split, or if it is ambiguous."""
    normalized = re.sub(r"(?i)^geo:", "", " ".join(text.split())).strip("()[] ")
    if len(normalized) > _MAX_PAIR_CHARACTERS:
        return None
    for separator in _PAIR_SEPARATORS:
        if pairs := set(_iterate_splits(normalized, separator)):
            return pairs.pop() if len(pairs) == 1 else None
    return None


def _iterate_splits(text: str, separator: str) -> Iterator[tuple[str, str]]:
    for match in re.finditer(separator, text):
        first, second = text[: match.start()].strip(), text[match.end() :].strip()
        try:
            parse_degrees(first, "W")
            parse_degrees(second, "W")
        except ValueError:
            continue
        # Both angles must have the same format, which disambiguates 50 33 12 15 00 35.
        is_same_format = len(re.findall(r"[\d.,]+", first)) == len(re.findall(r"[\d.,]+", second))
        has_hemisphere = bool(parse_hemisphere(first)), bool(parse_hemisphere(second))
        if all(has_hemisphere) or (is_same_format and not any(has_hemisphere)):
            yield first, second


def _normalize_text(text: str) -> str:
    return " ".join(text.upper().split())
