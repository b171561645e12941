"""Messages go to the correct stream, with control characters escaped, deduplicated and rate-limited."""

import logging
import unicodedata
import warnings

import numba
from hypothesis import given
from hypothesis import strategies as st

from cdgeo import CdgeoWarning
from cdgeo.cli.terminal import escape_controls, open_terminal, report_compilation


@given(st.text(st.characters(max_codepoint=0x2100)))
def test_escape_controls_leaves_no_control_characters(text):
    escaped = escape_controls(text)
    assert len(escaped.splitlines()) <= 1
    assert all(unicodedata.category(character) != "Cc" for character in escaped)
    assert escaped == text or not text.isprintable()


def test_non_tty_progress_prints_each_stage_and_is_rate_limited(capsys):
    with open_terminal() as terminal:
        for stage in ("Meshing", "Searching"):
            for step in range(1000):
                terminal.report_progress(stage, step / 1000)
    lines = capsys.readouterr().err.splitlines()
    stages, percentages = zip(*(line.removesuffix("%").split(": ") for line in lines), strict=True)
    assert list(dict.fromkeys(stages)) == ["Meshing", "Searching"] and len(lines) < 10
    assert percentages[0] == "0" and sorted(percentages, key=int) == list(percentages)


def test_cdgeo_warnings_print_once_and_library_warnings_only_if_verbose(capsys):
    for verbose in (False, True):
        with open_terminal(verbose=verbose):
            warnings.simplefilter("always")
            for category in (CdgeoWarning, CdgeoWarning, RuntimeWarning):
                warnings.warn("[moved]", category, stacklevel=1)
    assert capsys.readouterr().err == "Warning: [moved]\nWarning: [moved]\nRuntimeWarning: [moved]\n"


def test_cdgeo_logs_print_and_library_logs_are_hidden_by_default(capsys, logged_errors):
    with open_terminal():
        for name in ("cdgeo.optimization", "distributed"):
            logging.getLogger(name).error("from %s", name)
    assert capsys.readouterr().err == "Warning: from cdgeo.optimization\n"
    logged_errors.clear()


def test_compilation_message_prints_only_on_first_call(capsys):
    double = numba.njit(lambda x: 2 * x)
    messages = []
    for _ in range(2):
        with open_terminal() as terminal, report_compilation(terminal):
            double(1)
        messages.append(capsys.readouterr().err)
    assert messages[0].startswith("Compiling") and messages[1] == ""
