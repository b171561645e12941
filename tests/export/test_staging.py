"""A write that fails at any step leaves the previous results intact."""

import errno
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from cdgeo.errors import InputError
from cdgeo.export.staging import check_write_access, write_output_files
from cdgeo.storage.save import save_plan
from tests.export import layouts

OLD_FILES = {"a.txt": b"old a", "b.txt": b"old b", "stale.txt": b"stale"}
NEW_FILES = {"a.txt": b"new a", "more/c.txt": b"new c", "b.txt": b"new b"}


def read_directory_files(directory):
    return {p.relative_to(directory).as_posix(): p.read_bytes() for p in directory.rglob("*") if p.is_file()}


def inject_failure(monkeypatch, owner, name, call_index, error):
    original, calls = getattr(owner, name), iter(range(1000))

    def call_or_raise(*args):
        if next(calls) == call_index:
            raise error
        return original(*args)

    monkeypatch.setattr(owner, name, call_or_raise)


@pytest.fixture
def output_directory(tmp_path):
    write_output_files(tmp_path / "out", OLD_FILES)
    return tmp_path / "out"


def test_write_output_files_replaces_adds_and_removes_files(output_directory):
    write_output_files(output_directory, NEW_FILES, obsolete_names=["stale.txt", "a.txt", "absent.txt"])
    expected = {f"out/{name}": content for name, content in NEW_FILES.items()}
    assert read_directory_files(output_directory.parent) == expected


@pytest.mark.parametrize("step", range(len(NEW_FILES)))
@pytest.mark.parametrize(
    ("owner", "name", "error", "message"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "No space"), "the disk is full"),
        (Path, "replace", OSError(errno.EACCES, "Denied"), "read-only, or a file in it is in use"),
    ],
)
def test_write_failure_at_any_step_is_reported_and_rolled_back(
    output_directory, monkeypatch, step, owner, name, error, message
):
    inject_failure(monkeypatch, owner, name, step, error)
    with pytest.raises(InputError, match=message):
        write_output_files(output_directory, NEW_FILES, obsolete_names=["stale.txt"])
    assert read_directory_files(output_directory) == OLD_FILES
    assert {path.name for path in output_directory.iterdir()} == set(OLD_FILES)


def test_keyboard_interrupt_between_renames_is_rolled_back(output_directory, monkeypatch):
    inject_failure(monkeypatch, Path, "replace", 2, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write_output_files(output_directory, NEW_FILES)
    assert read_directory_files(output_directory) == OLD_FILES


def test_failed_first_write_creates_no_directory(tmp_path, monkeypatch):
    inject_failure(monkeypatch, os, "fsync", 1, OSError(errno.ENOSPC, "No space"))
    with pytest.raises(InputError):
        write_output_files(tmp_path / "new" / "out", NEW_FILES)
    assert not list(tmp_path.iterdir())


def test_killed_write_keeps_results_and_next_write_removes_stale_staging(output_directory):
    code = (
        "import os, pathlib, sys; from cdgeo.export.staging import write_output_files;"
        f"os.fsync = lambda file: os._exit(9); write_output_files(pathlib.Path(sys.argv[1]), {NEW_FILES})"
    )
    assert subprocess.run([sys.executable, "-c", code, output_directory], check=False).returncode == 9
    assert read_directory_files(output_directory).items() >= OLD_FILES.items()
    (staging_directory,) = output_directory.glob(".*")
    os.utime(staging_directory, (0, 0))
    write_output_files(output_directory, OLD_FILES)
    assert read_directory_files(output_directory) == OLD_FILES


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
def test_gdal_write_failure_reports_full_disk(output_directory):
    import resource

    layers, limits = layouts.make_comb_layers(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(InputError, match="disk may be full"):
            save_plan(layers, output_directory)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert read_directory_files(output_directory) == OLD_FILES


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no read-only directories")
def test_read_only_directory_is_rejected_by_check_and_write(output_directory, monkeypatch):
    monkeypatch.chdir(output_directory)
    output_directory.chmod(0o555)
    user_id = os.geteuid()
    os.seteuid(user_id or 65534)  # root bypasses permissions
    try:
        with pytest.raises(InputError, match="read-only"):
            check_write_access(Path(), NEW_FILES)
        with pytest.raises(InputError, match="read-only"):
            write_output_files(Path(), NEW_FILES)
    finally:
        os.seteuid(user_id)
        output_directory.chmod(0o755)
    assert read_directory_files(output_directory) == OLD_FILES


@pytest.mark.parametrize("locking_sql", ["PRAGMA journal_mode = WAL; SELECT * FROM t", "BEGIN IMMEDIATE"])
def test_locked_geopackage_is_rejected_until_closed(output_directory, locking_sql):
    with closing(sqlite3.connect(output_directory / "design.gpkg")) as connection:
        connection.executescript(f"CREATE TABLE t (x); {locking_sql}")
        with pytest.raises(InputError, match="open in another program, such as QGIS"):
            check_write_access(output_directory, ["design.gpkg"])
    check_write_access(output_directory, ["design.gpkg"])


def test_replacing_geopackage_deletes_stale_journal(output_directory):
    (output_directory / "design.gpkg-wal").write_bytes(b"pages of the old file")
    write_output_files(output_directory, {"design.gpkg": b"new"})
    assert read_directory_files(output_directory) == OLD_FILES | {"design.gpkg": b"new"}
