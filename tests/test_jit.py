"""The compile cache is never stale, and the kernels also run uncompiled and with bounds checks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cdgeo
from cdgeo.jit import kernel, routine
from cdgeo.jit.references import pass_by_reference

TOY_MODULES = {
    "__init__.py": "",
    "outer.py": "from cdgeo.jit import kernel\nfrom .inner import f\n@kernel\ndef run(x): return f(x)",
    "inner.py": "from cdgeo.jit import routine\nfrom . import size\n@routine\ndef f(x): return x + size.N",
    "other.py": "from cdgeo.jit import kernel\n@kernel\ndef twice(x): return 2 * x",
    "size.py": "N = 1",
}
PRINT_RESULT = "from cdgeo.toy.outer import run; print(run(10), sum(run.stats.cache_hits.values()))"
PRECOMPILE = """
from cdgeo.jit.precompile import precompile_kernels
from cdgeo.toy.other import twice
from cdgeo.toy.outer import run
precompile_kernels([(run, (10,))], [(twice, (1,))], 2, lambda stage, done: print(f"{done:.0%}"))
print(twice(run(10)), sum(twice.stats.cache_hits.values()))
"""
PRINT_WARNINGS = f"""
import warnings
with warnings.catch_warnings(record=True) as caught:
    {PRINT_RESULT}
print(*(str(warning.message).split()[-1] for warning in caught))
"""
FILL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""


@pytest.fixture
def run_toy(tmp_path):
    """A function that runs a toy kernel in a copy of cdgeo, and returns its result and its cache hits."""
    shutil.copytree(Path(cdgeo.__file__).parent, tmp_path / "cdgeo")
    (tmp_path / "cdgeo/toy").mkdir()
    for name, text in TOY_MODULES.items():
        (tmp_path / "cdgeo/toy" / name).write_text(text)

    def run_program(program=PRINT_RESULT, **variables):
        defaults = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "home"), "PYTHONPATH": ""}
        command, environment = [sys.executable, "-B", "-c", program], os.environ | defaults | variables
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run_program


def test_kernel_is_recompiled_only_after_a_change_that_can_affect_it(run_toy, tmp_path):
    assert run_toy() == ["11", "0"]
    (tmp_path / "cdgeo/cli/design.py").write_text("")
    assert run_toy() == ["11", "1"]
    (tmp_path / "cdgeo/toy/inner.py").write_text(TOY_MODULES["inner.py"].replace("+", "-"))
    assert run_toy() == ["9", "0"]
    (tmp_path / "cdgeo/toy/size.py").write_text("N = 3")
    assert run_toy() == ["7", "0"]
    assert not list((tmp_path / "cdgeo").rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache directory as on Linux")
def test_cache_is_in_user_directory_unless_numba_cache_dir_is_set(run_toy, tmp_path):
    run_toy(NUMBA_CACHE_DIR=str(tmp_path / "override"))
    assert list((tmp_path / "override").rglob("*.nbi")) and not (tmp_path / "home").exists()
    run_toy()
    assert list((tmp_path / "home/cdgeo").rglob("*.nbi"))


def test_kernel_runs_without_a_writable_cache(run_toy, tmp_path):
    assert run_toy(NUMBA_CACHE_DIR=str(tmp_path / "cdgeo/toy/size.py/cache")) == ["11", "0"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_precompile_uses_a_worker_and_reports_only_on_first_run(run_toy, tmp_path):
    *percentages, result, hit_count = run_toy(PRECOMPILE, PYTHONPATH=str(tmp_path))
    assert (percentages[0], percentages[-1], result, hit_count) == ("0%", "100%", "22", "1")
    assert len(percentages) > 2
    assert run_toy(PRECOMPILE, PYTHONPATH=str(tmp_path)) == ["22", "1"]


def test_precompile_compiles_locally_if_the_worker_fails(run_toy):
    assert run_toy(PRECOMPILE)[-2:] == ["22", "0"]  # the worker imports the installed cdgeo, which has no toy


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data[:40] + bytes(400) + data[440:]],
    ids=["truncated", "zeroed"],
)
def test_damaged_cache_file_costs_one_compile_and_a_warning(run_toy, tmp_path, suffix, damage):
    run_toy()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run_toy(PRINT_WARNINGS), run_toy(PRINT_WARNINGS)] == [["11", "0", "again."], ["11", "1"]]


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files as on POSIX")
def test_full_disk_costs_one_compile_and_a_warning(run_toy):
    assert run_toy(FILL_DISK + PRINT_WARNINGS) == ["11", "0", "directory."]
    assert [run_toy(PRINT_WARNINGS), run_toy(PRINT_WARNINGS)] == [["11", "0"], ["11", "1"]]


@pytest.mark.debug_kernels
@pytest.mark.parametrize("variable", ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK"])
def test_small_design_runs_in_debug_mode(variable):
    command = [sys.executable, "-m", "tests.small_design"]
    root, environment = Path(__file__).parents[1], os.environ | {variable: "1"}
    process = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert float(process.stdout) > 100


@pass_by_reference
class Inner(NamedTuple):
    values: np.ndarray


@pass_by_reference
class Outer(NamedTuple):
    factor: float
    inner: Inner


@routine
def get_first_value(inner):
    return inner.values[0]


@kernel
def scale_first_value(outer):
    outer.inner.values[1] = outer.factor * get_first_value(outer.inner)
    return outer.inner.values


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_tuple_passed_by_reference_shares_arrays_without_leaks(dtype):
    values = np.array([7, 0], dtype)
    reference_count = sys.getrefcount(values)
    assert scale_first_value(Outer(3.0, Inner(values))).tolist() == [7, 21]
    assert values[1] == 21 and sys.getrefcount(values) == reference_count
