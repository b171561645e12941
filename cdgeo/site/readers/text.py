"""Detect the encoding of a text file, and decode it."""

import codecs
import math
import re

import charset_normalizer

from cdgeo.errors import InputError, emit_warning

DEFAULT_CODE_PAGE = "cp1252"
_UNICODE_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_XML_DECLARATION = re.compile(r"^\s*<\?xml[^>]*\?>")
_XML_CODE_PAGE = re.compile(rb"""(?i)\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w.-]+)""")


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Decode `data` as Unicode, or else in the code page that it declares, `encoding` or Windows-1252."""
    declaration = _XML_CODE_PAGE.match(data)
    encoding = declaration[1].decode() if declaration else encoding
    code_page = _normalize_encoding(encoding or DEFAULT_CODE_PAGE, source)
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=[*_UNICODE_ENCODINGS, code_page], threshold=math.inf, preemptive_behaviour=False
    )
    if not matches:
        raise InputError(
            f"{source} cannot be read as Unicode or {code_page} text. Save it as UTF-8, or name its encoding "
            "with --encoding, such as --encoding shift_jis."
        )
    # The library ranks by natural language, and so misreads some short tables of coordinates.
    match = max(matches, key=lambda match: _compute_ascii_share(str(match)))
    if encoding is None and not any(name.startswith("utf") for name in match.could_be_from_charset):
        _warn_of_default_code_page(source)
    return str(match).lstrip("\ufeff")


def as_utf8(data: bytes, source: str, encoding: str | None = None) -> bytes:
    """Recode a JSON or XML file as plain UTF-8, which is all that GDAL reads reliably."""
    text = _XML_DECLARATION.sub("", decode_text(data, source, encoding), count=1)
    return text.lstrip().encode(errors="replace")


def is_utf8(data: bytes) -> bool:
    """Return whether `data` is valid UTF-8, which accented text in a code page almost never is."""
    return data.decode(errors="ignore").encode() == data


def resolve_code_page(source: str, encoding: str | None) -> str:
    """Return the codec name for `encoding`. If that is None, warn and return `DEFAULT_CODE_PAGE`."""
    if encoding is None:
        _warn_of_default_code_page(source)
    return _normalize_encoding(encoding or DEFAULT_CODE_PAGE, source)


def _compute_ascii_share(text: str) -> float:
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / max(len(text), 1)


def _warn_of_default_code_page(source: str) -> None:
    emit_warning(
        f"{source} is not UTF-8, so it was read as Windows-1252. If names look wrong, give its encoding with "
        "--encoding, such as --encoding cp1251."
    )


def _normalize_encoding(encoding: str, source: str) -> str:
    try:
        "x".encode(encoding)  # codecs.lookup also accepts codecs that are not text encodings
    except LookupError, ValueError:
        raise InputError(
            f"{encoding!r}, given for {source}, is not a known encoding. Try one like cp1252 or shift_jis."
        ) from None
    return codecs.lookup(encoding).name
