"""Numbers in any locale's notation, such as 1,234.5 and 1 234,5."""

import re
from collections.abc import Iterable

TO_ASCII = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | str.maketrans(  # full-width forms first
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class AmbiguousNumberError(ValueError):
    """The separator in the number, which is the first argument, could mark decimals or thousands."""


def is_ambiguous(text: str) -> bool:
    """Return whether the one separator in `text` could mark decimals or thousands, as in 1,234."""
    return bool(_AMBIGUOUS_NUMBER.fullmatch(text.translate(TO_ASCII)))


def detect_decimal_separator(texts: Iterable[str], default: str = "") -> str:
    """Return the decimal separator of the first unambiguous number in `texts`, or else `default`."""
    for text in texts:
        separators: list[str] = re.findall(r"[.,]", text.translate(TO_ASCII))
        if separators and not is_ambiguous(text):
            last = separators[-1]
            return last if separators.count(last) == 1 else ".,".replace(last, "")
    return default


def parse_number(text: str, separator: str = "") -> float:
    """Parse `text`, or raise ValueError. `separator` is the decimal separator, if other numbers show it.

    Without one, 1.234 has a decimal point, as every program writes it, and 1,234 raises AmbiguousNumberError.
    """
    separator = detect_decimal_separator([text], separator)
    if not separator and "," in text:
        raise AmbiguousNumberError(text)
    integer_part, point, fraction = text.translate(TO_ASCII).lstrip("'").partition(separator or ".")
    if re.fullmatch(r"[+-]?\d{1,3}([ ',.]\d{2,3})*[ ',.]\d{3}", integer_part):
        integer_part = re.sub(r"[ ',.]", "", integer_part)
    normalized = f"{integer_part}.{fraction}" if point else integer_part
    if not PLAIN_NUMBER.fullmatch(normalized):
        raise ValueError(text)
    return float(normalized)
