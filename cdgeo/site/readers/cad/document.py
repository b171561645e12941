"""Load a DXF file with ezdxf, tolerating the deviations of the programs that write DXF."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ezdxf import filemanagement, recover
from ezdxf.document import Drawing as Document
from ezdxf.lldxf.const import DXFError, DXFStructureError
from shapely.errors import GEOSException

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.text import decode_text

# ezdxf has its own errors, but some damaged files make it raise these other errors.
_PARSE_ERRORS = (
    DXFError,
    GEOSException,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    StopIteration,
    AssertionError,
)
# Scripts often write these entities without the subclass markers that ezdxf requires.
_UNMARKED_ENTITY = re.compile(r"(?m)^ *0\n(LWPOLYLINE|MTEXT)\n((?:(?! *(?:0|100)\n).*\n.*\n)*+)(?= *0\n)")
_SUBCLASS_MARKERS = {"LWPOLYLINE": "AcDbPolyline", "MTEXT": "AcDbMText"}
_UNITS = {
    1: ("inches", 0.0254),
    2: ("feet", 0.3048),
    3: ("miles", 1609.344),
    4: ("millimetres", 0.001),
    5: ("centimetres", 0.01),
    6: ("metres", 1.0),
    7: ("kilometres", 1000.0),
    10: ("yards", 0.9144),
    14: ("decimetres", 0.1),
    21: ("US survey feet", 1200 / 3937),
}


@contextmanager
def translate_dxf_errors(source: str) -> Iterator[None]:
    """Convert ezdxf's exceptions about `source` to InputError, and its log messages to a warning."""
    logger, messages = logging.getLogger("ezdxf"), []

    def capture_record(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return False

    logger.addFilter(capture_record)
    try:
        yield
    except InputError:
        raise
    except _PARSE_ERRORS as error:
        raise InputError(
            f"{source} cannot be read as a DXF drawing ({str(error)[:200].strip(' .') or 'it is damaged'}). "
            "Export it again."
        ) from error
    finally:
        logger.removeFilter(capture_record)
    if relevant := [message for message in dict.fromkeys(messages) if "handle" not in message]:
        emit_warning(f"While reading {source}, ezdxf reported: {format_list(relevant, max_items=2)}")


def load_document(path: Path, source: str, encoding: str | None) -> Document:
    """Load the DXF file at `path`. An invalid structure is repaired, with a warning."""
    data = path.read_bytes()
    if data.startswith(b"AutoCAD Binary"):
        return filemanagement.readfile(path)
    text = decode_text(data, source, encoding or _read_code_page(data))
    text = "".join(f"{line.rstrip()}\n" for line in re.split(r"\r\n?|\n", text.strip()))
    if "EOF" not in text[-200:]:
        raise InputError(f"{source} is truncated, or is not a DXF drawing. Export or download it again.")
    if "\nHEADER\n" not in text:  # ezdxf would supply a new drawing's header, which declares metres
        text = f"0\nSECTION\n2\nHEADER\n9\n$ACADVER\n1\nAC1009\n0\nENDSEC\n{text}"
    text = _UNMARKED_ENTITY.sub(_add_subclass_markers, text)
    try:
        return filemanagement.read(io.StringIO(text))
    except DXFStructureError as error:
        escaped = re.sub(r"[^\0-\x7f]", lambda match: f"\\U+{ord(match[0]):04X}", text)
        document, _ = recover.read(io.BytesIO(escaped.encode()))
        emit_warning(f"{source} is damaged ({str(error)[:200].strip(' .')}) and was repaired. Check the map.")
        return document


def read_declared_unit(document: Document, source: str) -> tuple[str, float]:
    """Return the name of `document`'s unit and its length in metres, or ("", 1.0) if it declares none."""
    code = document.header.get("$INSUNITS", 0)
    if code and code not in _UNITS:
        raise InputError(
            f"{source} declares an unsupported unit (INSUNITS {code}). Set it to metres, "
            "millimetres or feet with the UNITS command, and export it again."
        )
    return _UNITS.get(code, ("", 1.0))


def _add_subclass_markers(entity: re.Match[str]) -> str:
    """Add the markers that separate `entity`'s common group codes, such as the layer, from the others."""
    entity_type, codes = entity.groups()
    pairs = re.findall(r"( *(\d+)\n.*\n)", codes)
    common = "".join(pair for pair, code in pairs if code in ("8", "60", "67"))
    # In a file of the oldest version, ezdxf looks for all the codes before the first marker.
    return f"0\n{entity_type}\n{codes}100\nAcDbEntity\n{common}100\n{_SUBCLASS_MARKERS[entity_type]}\n{codes}"


def _read_code_page(data: bytes) -> str | None:
    match = re.search(rb"\$DWGCODEPAGE\s+3\s+ANSI_(\d+)", data, re.IGNORECASE)
    return f"cp{match[1].decode()}" if match else None
