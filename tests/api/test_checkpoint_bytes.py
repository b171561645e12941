"""Opening a checkpoint with arbitrary content yields valid layouts or raises InputError."""

import json
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cdgeo
from cdgeo.api.settings import read_settings
from cdgeo.api.sweep.checkpoint import Checkpoint
from cdgeo.api.sweep.migrations import list_migrations
from cdgeo.model.costs import Budget
from tests import tiny

RELEASE_DIRECTORY = Path(__file__).parents[1] / "released/7519cc7"
HEADER, LINE = (RELEASE_DIRECTORY / "sweep.checkpoint").read_bytes().splitlines()[:2]
RECORD = json.loads(LINE)
INVALID_VALUES = st.recursive(
    st.none() | st.floats() | st.sampled_from([True, -1, 10**400, "", "0101000000" + "0" * 32]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["width", "x"]), inner),
    max_leaves=4,
)


@st.composite
def generate_corrupt_content(draw):
    field = draw(st.sampled_from([*RECORD, *RECORD["layout"]]))
    change = {field: draw(INVALID_VALUES)}
    record = RECORD | (change if field in RECORD else {"layout": RECORD["layout"] | change})
    offset, noise = draw(st.integers(0, len(LINE))), draw(st.binary(max_size=4))
    corrupt_line = LINE[:offset] + noise + LINE[offset + 1 :]
    line = draw(st.sampled_from([json.dumps(record).encode()] * 4 + [corrupt_line, b"[" * 9999]))
    return draw(st.sampled_from([HEADER + b"\n"] * 5 + [noise])) + line


@pytest.fixture(scope="module")
def checkpoint_loader(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "checkpoint"
    site = cdgeo.read_site(RELEASE_DIRECTORY / "site.geojson")
    options = list_migrations(tiny.build_site(), read_settings("sweep", tiny.QUICK))[-1].settings

    def load_checkpoint(content):
        path.write_bytes(content)
        return Checkpoint(path, site, options)

    assert len(load_checkpoint(HEADER + b"\n" + LINE).layouts) == 1
    return load_checkpoint


@settings(max_examples=200)
@given(generate_corrupt_content())
def test_corrupt_checkpoint_yields_valid_layouts_or_input_error(checkpoint_loader, content):
    with suppress(cdgeo.InputError):
        checkpoint = checkpoint_loader(content)
        assert checkpoint.resolve_budgets([Budget(2, True)], 100) == pytest.approx([200], rel=0.03)
        for layout in checkpoint.layouts.values():
            assert layout.targets.shape == (3, 2)
            assert len(layout.existing) == len([line.coords[0] for line in layout.lines])
