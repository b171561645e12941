"""Write a set of files to a directory, and roll back on failure."""

import errno
import os
import secrets
import shutil
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from cdgeo.errors import InputError

STAGING_PREFIX = ".cdgeo-staging-"
STALE_STAGING_AGE_S = 3600  # a write takes seconds, so an older staging directory is from a killed run
SQLITE_JOURNAL_SUFFIXES = ("-wal", "-shm", "-journal")


def write_output_files(
    output_directory: Path, files: Mapping[str, bytes], *, obsolete_names: Iterable[str] = ()
) -> list[Path]:
    """Write `files` to `output_directory` and delete `obsolete_names`. Roll back on failure.

    The files are first written to a hidden staging directory on the same file system, and then renamed.

    Raises
    ------
    InputError
        If the disk is full, or `output_directory` or a file in it cannot be written.
    """
    # SQLite would replay an old database's journal into the new one.
    journals = [
        name + suffix for name in files if name.endswith(".gpkg") for suffix in SQLITE_JOURNAL_SUFFIXES
    ]
    with (
        _translate_os_errors(output_directory),
        _create_staging_directory(_find_existing_ancestor(output_directory)) as staging_directory,
    ):
        for name, content in files.items():
            _write_synced_file(staging_directory / "new" / name, content)
        if output_directory.exists():
            names = dict.fromkeys([*journals, *files, *obsolete_names])
            _commit_staged_files(staging_directory, output_directory, names)
        else:
            output_directory.parent.mkdir(parents=True, exist_ok=True)
            (staging_directory / "new").rename(output_directory)
    return [output_directory / name for name in files]


def check_write_access(output_directory: Path, names: Iterable[str]) -> None:
    """Raise InputError if `names` cannot be written to `output_directory`. Leave no files behind."""
    with _translate_os_errors(output_directory):
        parent_directory = _find_existing_ancestor(output_directory)
        if not parent_directory.is_dir():
            raise InputError(f"{parent_directory} is a file, not a directory. Choose another path with -o.")
        with tempfile.TemporaryFile(dir=parent_directory) as probe:
            probe.write(b"\0")
        for path in (output_directory / name for name in names):
            if path.is_dir():
                raise InputError(f"The output file {path} is a directory. Move it, or use another -o.")
            if path.suffix == ".gpkg" and path.exists() and (_is_open(path) or _is_locked(path)):
                raise InputError(
                    f"{path} is open in another program, such as QGIS. Remove its layers from the project "
                    "or close that program, or choose another directory with -o. Nothing was changed."
                )


def _find_existing_ancestor(output_directory: Path) -> Path:
    """Return the nearest path that exists. Unlike `Path.exists`, raise OSError for an unusable name."""
    for path in (output_directory, *output_directory.absolute().parents):
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()
            break
    return path


@contextmanager
def _translate_os_errors(output_directory: Path) -> Iterator[None]:
    """Convert an OSError to an InputError that names `output_directory`, the cause and a remedy."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause, remedy = "the disk is full", "Free some space"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            cause, remedy = "it is read-only, or a file in it is in use", "Allow writing or close the file"
        else:
            cause, remedy = (error.strerror or str(error)).lower(), "Check the path and the disk"
        raise InputError(
            f"Cannot write to {output_directory}: {cause}. {remedy}, or choose another directory with -o. "
            "Earlier results are unchanged."
        ) from error


@contextmanager
def _create_staging_directory(parent_directory: Path) -> Iterator[Path]:
    for leftover in parent_directory.glob(f"{STAGING_PREFIX}*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > STALE_STAGING_AGE_S:
                shutil.rmtree(leftover)
    # On Windows, mkdtemp grants access only to the owner, and renamed files would keep that ACL.
    staging_directory = parent_directory / f"{STAGING_PREFIX}{secrets.token_hex(8)}"
    staging_directory.mkdir()
    try:
        yield staging_directory
    finally:
        shutil.rmtree(staging_directory, ignore_errors=True)


def _write_synced_file(path: Path, content: bytes) -> None:
    """Write `content` to `path` and fsync it, since some file systems report a full disk only then."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _commit_staged_files(staging_directory: Path, output_directory: Path, names: Iterable[str]) -> None:
    """Rename staged files into `output_directory` and delete unstaged `names`. Roll back on failure."""
    changes = [
        (staging_directory / "new" / name, output_directory / name, staging_directory / "old" / name)
        for name in names
    ]
    for _, path, backup in changes:
        if path.exists():
            _create_backup(path, backup)
    undo_log = []
    try:
        for new, path, backup in changes:
            undo_log.append((backup, path))
            _replace_file(new, path)
    except BaseException:
        for backup, path in reversed(undo_log):
            with suppress(OSError):
                _replace_file(backup, path)
        raise
    finally:
        for subdirectory in {path.parent for _, path, _ in changes} - {output_directory}:
            with suppress(OSError):
                subdirectory.rmdir()  # succeeds only if it is empty


def _create_backup(path: Path, backup: Path) -> None:
    backup.parent.mkdir(parents=True, exist_ok=True)
    try:
        backup.hardlink_to(path)
    except OSError:
        shutil.copy2(path, backup)


def _replace_file(source: Path, path: Path) -> None:
    """Move `source` to `path`. If `source` does not exist, delete `path`."""
    if source.exists():
        path.parent.mkdir(exist_ok=True)
        source.replace(path)
    else:
        path.unlink(missing_ok=True)


def _is_locked(database: Path) -> bool:
    """Return whether a connection is reading or writing `database`, or has it open in WAL mode."""
    try:
        with closing(sqlite3.connect(database, timeout=0.2)) as connection:
            connection.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK")
    except sqlite3.Error as error:
        return error.sqlite_errorname.startswith("SQLITE_BUSY")
    return False


def _is_open(path: Path) -> bool:
    """Return whether `path` is open. QGIS takes no lock on a GeoPackage that it only displays."""
    if sys.platform == "linux":
        # Network file systems refuse every lease, so a refusal counts only if a control file gets one.
        with path.open("rb") as file, tempfile.TemporaryFile(dir=path.parent) as control:
            return _is_lease_refused(file.fileno()) and not _is_lease_refused(control.fileno())
    try:
        path.rename(path)  # Windows refuses this for an open file
    except PermissionError:
        return True
    return False


if sys.platform == "linux":
    import fcntl
    import signal

    def _is_lease_refused(descriptor: int) -> bool:
        """Request a write lease on `descriptor`. Linux refuses it if the file is open elsewhere."""
        try:
            # The default lease signal, SIGIO, would terminate the process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return error.errno == errno.EAGAIN
        return False
