"""Parsers for angles and coordinate lists in any locale's notation."""

import re

from cdgeo.decimals import PLAIN_NUMBER, TO_ASCII

_ANGLE = re.compile(
    r"""(?P<before>[NSEWOL])?\s*+(?P<sign>[+-])?\s*+(?P<degrees>[\d.]++)\s*+(?:[°º˚*^:-]|deg|d)?\s*+
    (?:(?P<minutes>[\d.]++)\s*+(?:['\u2032\u2018\u00b4`:-]|min|m)?\s*+
    (?:(?P<seconds>[\d.]++)\s*+(?:['\u2032\u00b4]{2}|["\u2033\u201c\u201d]|sec)?)?)?
    \s*+(?P<after>[NSEWOL])?""",
    re.VERBOSE | re.IGNORECASE,
)
# Degrees and minutes with no delimiter, as in aviation's 503312N and a GPS receiver's 5033.2N.
_PACKED_DMS = re.compile(r"(?i)([NSEW]?)\s?(\d{2,3})(\d\d)(\d\d)?(\.\d+)?\s?([NSEW]?)")
_COMPASS = re.compile(
    r"(?i)\b(?:north|nord|norte|south|sud|sur|sul|east|est|este|west|oeste|ouest|ost|oost)\b"
)
_COMPASS_LETTERS = {"oeste": "W", "ouest": "W", "ost": "E", "oost": "E"}  # other words map to their initial


def parse_degrees(text: str, letter_o: str | None = None) -> float:
    """Parse decimal degrees, or degrees, minutes and seconds with a hemisphere, or raise ValueError.

    O is west in Spanish and east in German, so it is accepted only if `letter_o` is "W" or "E".
    """
    normalized = _normalize_angle(text)
    if PLAIN_NUMBER.fullmatch(normalized):
        return float(normalized)
    match = _ANGLE.fullmatch(normalized)
    if not match or (match["before"] and match["after"]) or normalized.endswith("-"):
        raise ValueError(text)
    degrees, minutes, seconds = (float(match[part] or 0) for part in ("degrees", "minutes", "seconds"))
    has_inner_fraction = (match["minutes"] and degrees % 1) or (match["seconds"] and minutes % 1)
    letter = (match["before"] or match["after"] or "").upper()
    hemisphere = letter_o if letter == "O" else letter
    if max(minutes, seconds) > 60 or has_inner_fraction or hemisphere is None:
        raise ValueError(text)
    is_negative = match["sign"] == "-" or hemisphere in ("S", "W")
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if is_negative else 1)


def parse_hemisphere(text: str) -> str:
    """Return the hemisphere letter of `text`, which is an angle or a compass direction, or ""."""
    normalized = _normalize_angle(text).upper()
    match = _ANGLE.fullmatch(normalized)
    letter = (match["before"] or match["after"] or "") if match else normalized
    return letter if letter in tuple("NSEWOL") else ""


def parse_coordinates(text: str, count: int) -> list[float] | None:
    """Parse `text` as `count` comma-separated numbers. Return None if it has any other form."""
    parts = [part.strip() for part in text.translate(TO_ASCII).split(",")]
    if len(parts) == count and all(PLAIN_NUMBER.fullmatch(part) for part in parts):
        return [float(part) for part in parts]
    return None


def _normalize_angle(text: str) -> str:
    normalized = text.translate(TO_ASCII).lstrip("'").replace(",", ".").strip()
    if PLAIN_NUMBER.fullmatch(normalized):
        return normalized
    normalized = _COMPASS.sub(lambda word: _COMPASS_LETTERS.get(word[0].lower(), word[0][0]), normalized)
    normalized = re.sub(r"(?i)\d\.\d+e[+-]\d\d?(?!\d)", lambda number: f"{float(number[0]):.12f}", normalized)
    normalized = re.sub(r"(?<=\d)(m\s*[\d.]+)s", r"\1", normalized)  # in 50d33m12s, the s is not south
    if (packed := _PACKED_DMS.fullmatch(normalized)) and (packed[1] or packed[6]):
        return f"{packed[1]}{' '.join(filter(None, packed.group(2, 3, 4)))}{packed[5] or ''}{packed[6]}"
    return normalized
