"""How the compiled kernel is built, kept and loaded."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from reference import run_python

pytest.importorskip("numba")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses modes and signals")

FIT = """
import sys, warnings, numpy as np, fastcp, reference
from fastcp._kernels.choice import current_policy
def fit():
    Y, truth = reference.planted((30, 31, 32), 3)
    result = fastcp.cp(Y, 3)
    assert reference.match(result.factors, truth) > 0.999
    return result
"""
REPORT = FIT + "fit(); print(current_policy(), 'numba' in sys.modules)"


@pytest.fixture
def built():
    from fastcp._kernels.compiled import cache, units

    folder = cache.find_folder()
    return [Path(cache.path_for(folder, units.key_of(unit), ".code")) for unit in units.UNITS]


class Home:
    """A cache of its own, for scripts that are given `settings`."""

    def __init__(self, path):
        self.folder = path / "fastcp"
        self.folder.mkdir(0o700)
        self.settings = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(path))

    def fill(self, files):
        return [Path(shutil.copy(file, self.folder)) for file in files]

    def run(self, code=REPORT, **settings):
        return run_python(code, **self.settings | settings)

    def builders(self):
        claims = list(self.folder.parent.rglob("*.claim"))
        wait_for(lambda: all(not claim.exists() or claim.read_text() for claim in claims))
        return [int(claim.read_text().split()[-1]) for claim in claims if claim.exists()]

    def wait_for_build(self):
        wait_for(lambda: not list(self.folder.glob("*.claim")))


def wait_for(condition):
    deadline = time.monotonic() + 230
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def home(tmp_path):
    yield (home := Home(tmp_path))
    for process in home.builders():
        os.kill(process, signal.SIGKILL)


def test_a_built_kernel_is_loaded_without_numba(home, built):
    home.fill(built)
    assert home.run() == "auto False" and home.builders() == []


def test_a_script_neither_waits_for_the_build_nor_is_held_by_it(home):
    # Its pipes are read to their end, so a builder that had them would hold the test.
    assert home.run(PYTHONWARNINGS="error") == "blas False"
    assert len(home.builders()) == 1 and not list(home.folder.glob("products*"))


def test_many_jobs_start_one_build_for_each_cpu(home):
    code = "import fastcp; fastcp.mttkrp([[1, 2], [3, 4]], [[1, 1], [1, 1]], 0)"
    cpus = [{}, {"NUMBA_CPU_NAME": "generic"}] * 4
    command = [sys.executable, "-W", "error", "-c", code]
    jobs = [subprocess.Popen(command, env=os.environ | home.settings | cpu) for cpu in cpus]
    assert [job.wait() for job in jobs] == [0] * 8
    assert len(set(home.builders())) == 2
    if os.path.isdir("/proc"):
        lines = [
            path.read_bytes() for path in Path("/proc").glob("[0-9]*/cmdline") if path.exists()
        ]
        assert sum(bytes(home.folder) in line for line in lines) == 2


def test_code_for_another_cpu_is_never_loaded(home, built):
    files = home.fill(built)
    code = "from fastcp._kernels.compiled import cache, units\n"
    code += "print(*(cache.path_for('', units.key_of(unit), '.code') for unit in units.UNITS))"
    # Even under the names that this CPU's code would have.
    for file, name in zip(files, home.run(code, NUMBA_CPU_NAME="generic").split(), strict=True):
        file.rename(home.folder / name)
    assert home.run(NUMBA_CPU_NAME="generic") == "blas False"


@pytest.mark.slow
def test_a_damaged_unit_is_built_again_and_a_running_script_takes_it_up_between_calls(home, built):
    *_, last = home.fill(built)
    last.write_bytes(last.read_bytes()[:-99] + bytes(99))
    code = """
import os, time
Y, seen = reference.planted((30, 31, 32), 3)[0], []
def until_built(state):
    while any(name.endswith(".claim") for name in os.listdir(sys.argv[-1] + FOLDER)):
        time.sleep(0.05)
    time.sleep(0.3)
options = {"tol": 0, "max_iter": 3, "ridge": "auto"}
during = fastcp.cp(Y, 3, callback=until_built, **options)
after = fastcp.cp(Y, 3, **options)
with fastcp.use_kernel("blas"):
    print(during == fastcp.cp(Y, 3, **options), during == after)
print(current_policy(), after == fastcp.cp(Y, 3, **options), "numba" in sys.modules)
""".replace("sys.argv[-1] + FOLDER", repr(str(home.folder)))
    assert home.run(FIT + code).split() == ["True", "False", "auto", "True", "False"]


@pytest.mark.slow
def test_use_kernel_takes_over_from_a_builder_that_was_killed(home, built):
    home.fill(built[:-1])
    assert home.run() == "blas False"
    os.kill(*home.builders(), signal.SIGKILL)
    # Nobody may be there to reap it, and then it counts as alive until its claim is old.
    os.utime(*home.folder.glob("*.claim"), (0, 0))
    assert home.run("import fastcp; fastcp.use_kernel('numba')\n" + REPORT) == "auto True"
    assert home.run() == "auto False"


@pytest.mark.parametrize("opened", ["folder", "file", "owner"])
def test_code_that_others_could_have_written_is_not_loaded(home, built, opened):
    first, *_ = home.fill(built)
    if opened == "owner":
        if os.geteuid():
            pytest.skip("only root can give a file away")
        os.chown(first, 54321, 54321)
    else:
        (home.folder if opened == "folder" else first).chmod(0o770)
    assert home.run() == "blas False"


def test_a_numba_that_cannot_be_imported_is_reported(home, tmp_path):
    (tmp_path / "numba").mkdir()
    (tmp_path / "numba/__init__.py").write_text("raise ImportError('Numba needs an older NumPy')")
    start = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n" + FIT
    home.run(start + "fit()")
    home.wait_for_build()
    code = """
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit(), fit()
print(*(warning.message for warning in caught), len(caught))
try:
    fastcp.use_kernel("numba")
except ImportError as error:
    print(error)
"""
    warning, error = home.run(start + code).splitlines()
    assert warning.startswith("using BLAS") and "older NumPy" in warning and warning.endswith(" 1")
    assert "pip install numba" in error and "older NumPy" in error and home.builders() == []


@pytest.mark.slow
def test_without_any_cache_auto_warns_and_use_kernel_builds_in_memory(home, built):
    code = """
from fastcp._kernels.compiled import build, cache
cache._candidates = lambda: []
with warnings.catch_warnings(record=True) as caught:
    fit()
build.compile_unit = lambda unit: open(FILES[unit], "rb").read().partition(b"\\n")[2]
fastcp.use_kernel("numba"), fit()
print("NUMBA_CACHE_DIR" in str(caught[0].message), current_policy())
""".replace("FILES", repr({file.name.partition("-")[0]: str(file) for file in built}))
    assert home.run(FIT + code) == "True auto"
