"""How the kernel is built, packaged and loaded.

Most tests use a copy of the project whose kernel is two tiny functions, which build in seconds.
"""

import compileall
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import pytest
from modules import MODULES, imports_of
from reference import run_python

import fastcp
from fastcp._kernels.compiled.toolchain import files, targets, units

pytest.importorskip("numba")
pytest.importorskip("hatchling")
pytest.importorskip("editables")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses modes, signals and ld")
x86_only = pytest.mark.skipif(targets.architecture() != "x86_64", reason="uses AVX2")

ROOT = Path(__file__).parents[2]
COMPILED = "fastcp/_kernels/compiled"
TINY_UNITS = 'UNITS = {"a": Unit(("a",), ()), "b": Unit(("b",), ())}\n'
TINY_MODULE = """
from __future__ import annotations
from ..target import VECTOR_BYTES
def {name}(x: int) -> int:
    return {formula}
EXPORTS = ({name},)
"""
NO_NUMBA = "import sys; sys.modules['numba'] = sys.modules['llvmlite'] = None\n"
BUILD = "import fastcp; fastcp.use_kernel('compiled')\n"
# Prints what the two functions give, or else the warnings and the report.
USE = """
import warnings, fastcp
from fastcp._kernels.compiled.toolchain import functions, load_kernel
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    load_kernel(), load_kernel()
if load_kernel():
    from fastcp._kernels.compiled.target import VECTOR_BYTES
    print(functions.a(20), functions.b(0) == VECTOR_BYTES)
else:
    print(len(caught), "warnings")
    fastcp.show_config()
"""
WORKS = "21 True"


def failure_of(code):
    """A script that prints the error of some code."""
    return f"try:\n    {code}\nexcept Exception as error:\n    print(type(error).__name__, error)"


class Project:
    """A checkout or an install, with a user's cache of its own."""

    def __init__(self, root, source="src"):
        self.root = root
        self.source = root / source
        self.compiled = self.source / COMPILED
        self.cache = root / "cache/fastcp"
        self.environment = {
            "PYTHONPATH": str(self.source),
            "XDG_CACHE_HOME": str(self.cache.parent),
            "NUMBA_CACHE_DIR": "",
            "FASTCP_TARGETS": "",
            "FASTCP_SKIP_KERNEL": "",
            "FASTCP_REQUIRE_KERNEL": "",
        }

    def run(self, code, **environment):
        return run_python(code, **self.environment | environment)

    def write(self, name, formula):
        text = TINY_MODULE.format(name=name, formula=formula)
        (self.compiled / f"source/{name}.py").write_text(text)

    def built(self, pattern="*"):
        return {file: file.stat().st_mtime_ns for file in self.compiled.glob(f"built/{pattern}")}

    def backend(self, call, before="", **environment):
        """Call Hatchling as an installer does, with no fastcp on the path."""
        code = f"import os; os.chdir({str(self.root)!r})\n{before}\nimport hatchling.build\n"
        code += failure_of(f"print(hatchling.build.{call})")
        return self.run(code, PYTHONPATH="", **environment).splitlines()[-1]

    def install_wheel(self, before="", **environment):
        """The wheel's name, and the wheel unpacked away from the checkout."""
        name = self.backend("build_wheel('dist')", before, **environment)
        installed = Project(self.root.parent / "installed", "site-packages")
        with zipfile.ZipFile(self.root / "dist" / name) as wheel:
            wheel.extractall(installed.source)
        return name, installed


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A checkout after an editable install."""
    project = Project(tmp_path_factory.mktemp("original"))
    ignored = shutil.ignore_patterns("built")
    shutil.copytree(Path(fastcp.__file__).parent, project.source / "fastcp", ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project.root)
    with open(project.compiled / "toolchain/units.py", "a") as file:
        file.write(TINY_UNITS)
    project.write("a", "x + 1")
    project.write("b", "x + VECTOR_BYTES")
    assert project.backend("build_editable('dist')", FASTCP_REQUIRE_KERNEL="1").endswith(".whl")
    return project


@pytest.fixture
def checkout(original, tmp_path):
    return Project(shutil.copytree(original.root, tmp_path / "checkout"))


@pytest.fixture
def bare_install(checkout):
    """An install that has no kernel."""
    return checkout.install_wheel(FASTCP_SKIP_KERNEL="1")[1]


def test_the_first_call_runs_on_the_kernel_and_leaves_no_trace():
    code = """
import os, numpy as np, reference, scipy.linalg, scipy.optimize
events = []
def record(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes or event in ("subprocess.Popen", "os.fork", "os.posix_spawn", "os.mkdir"):
        events.append((event, arguments))
Y = reference.planted((60, 61, 62), 3)[0]
sys.addaudithook(record)
import fastcp
first = fastcp.cp(Y, 3, rng=0)
print(events, "fastcp._kernels.compiled.products" in sys.modules, first == fastcp.cp(Y, 3, rng=0))
"""
    assert run_python(NO_NUMBA + code, PYTHONDONTWRITEBYTECODE="1") == "[] True True"


@pytest.mark.slow
def test_an_editable_install_runs_without_numba(original):
    assert original.run(NO_NUMBA + USE) == WORKS


def test_a_wheel_holds_the_present_libraries_and_nothing_else_of_the_cache(checkout):
    (checkout.compiled / "built/libfastcp-avx2-linux-16-00000000.so").write_text("stale")
    before = checkout.built()
    # With Numba out of reach, this can succeed only if nothing is compiled again.
    name, installed = checkout.install_wheel(NO_NUMBA, FASTCP_REQUIRE_KERNEL="1")
    assert checkout.built() == before
    assert name.endswith(f"-cp311-abi3-linux_{targets.architecture()}.whl")

    shipped = {file.name.split("-")[1] for file in installed.built()}
    flags = Path("/proc/cpuinfo").read_text().split()
    expected = {"avx512", "avx2"} if "avx512vl" in flags else {"avx2"}
    if "avx2" in flags:
        assert shipped == expected and len(installed.built()) == len(expected)
    assert installed.run(NO_NUMBA + USE) == WORKS


def test_an_sdist_holds_no_built_code(checkout):
    name = checkout.backend("build_sdist('dist')")
    shutil.unpack_archive(checkout.root / "dist" / name, checkout.root / "unpacked")
    (compiled,) = checkout.root.glob(f"unpacked/*/src/{COMPILED}")
    assert (compiled / "toolchain/hook.py").exists() and not (compiled / "built").exists()


def test_an_edited_kernel_is_never_run_stale_and_only_its_unit_is_built_again(checkout):
    checkout.write("a", "x + 2")
    report = checkout.run(USE)
    assert report.startswith("1 warnings") and "has been edited" in report

    forgotten = checkout.compiled / "built/fastcp-c-avx2-linux-16-00000000.o"
    forgotten.touch()
    os.utime(forgotten, (0, 0))
    before = checkout.built("*.o")
    # Numba's settings for debugging must not reach the compiler.
    assert checkout.run(BUILD + USE, NUMBA_DISABLE_JIT="1") == "22 True"
    (new,) = checkout.built("*.o").items() - before.items()
    assert new[0].name.startswith("fastcp-a-") and not forgotten.exists()
    assert checkout.run(NO_NUMBA + USE) == "22 True"


def test_the_compiler_finds_the_checkout_where_pip_has_hidden_it(checkout, tmp_path):
    """While it builds, pip takes the folder of an earlier editable install off the path."""
    hide = f"import sys\nsys.path[:] = [x for x in sys.path if x != {str(checkout.source)!r}]"
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(hide)
    checkout.write("a", "x + 2")
    code = f"import sys\nsys.path.insert(0, {str(checkout.source)!r})\n"
    assert checkout.run(code + BUILD + USE, PYTHONPATH=str(tmp_path / "site")) == "22 True"


def test_a_damaged_library_means_blas_until_it_is_linked_again(checkout):
    for library in checkout.built("*.so"):
        library.write_bytes(b"damaged")
    report = checkout.run(USE)
    assert report.startswith("1 warnings") and "cannot be loaded" in report
    assert checkout.run(NO_NUMBA + BUILD + USE) == WORKS


@x86_only
def test_the_fastest_library_that_suits_the_cpu_is_loaded(checkout):
    if not targets.suits_cpu(targets.AVX2):
        pytest.skip("needs AVX2")
    checkout.backend("build_editable('dist')", FASTCP_TARGETS="avx2,avx512")
    assert len(checkout.built("*.so")) == 2

    def width_without(flag):
        code = "import sys, numpy\n"
        code += "core = numpy._core if numpy.__version__ > '2' else numpy.core\n"
        code += f"core._multiarray_umath.__cpu_features__[{flag!r}] = False\n"
        return checkout.run(code + USE + "load_kernel() and print(VECTOR_BYTES)")

    assert width_without("AVX512_SKX").split() == ["21", "True", "32"]
    assert "has no kernel for sse2" in width_without("FMA3")
    # The sizes follow the code that there is, and not the widest that the CPU could run.
    for library in checkout.built("*avx512*.so"):
        library.unlink()
    assert width_without("no such flag").split() == ["21", "True", "32"]


@x86_only
def test_a_target_that_the_cpu_lacks_is_refused_even_if_asked_for(monkeypatch):
    code = "from fastcp._kernels.compiled.toolchain import loader\n"
    code += "loader.suits_cpu = lambda target: False\n" + USE + failure_of(BUILD)
    report = run_python(code, FASTCP_TARGETS="avx2")
    assert report.count("asks for avx2, which this CPU cannot run") == 2

    monkeypatch.setenv("FASTCP_TARGETS", "avx3")
    with pytest.raises(RuntimeError, match="avx512, avx2, sse2, got 'avx3'"):
        targets.allowed_targets()


def test_code_for_another_kind_of_interpreter_is_not_found(checkout):
    for library in checkout.built("*.so"):
        library.rename(library.with_name(library.name.replace("-linux-16-", "-linux-32-")))
    assert "has no kernel for" in checkout.run(USE)


# Hatchling's imports must see the true version, so it changes only when the hook starts.
FUTURE_PYTHON = """
import sys
def change_version(event, arguments):
    if event == "exec" and getattr(arguments[0], "co_filename", "").endswith("toolchain/hook.py"):
        sys.version_info = (3, 99, 0)
sys.addaudithook(change_version)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "environment", "formula", "reason"),
    [
        ("", {"FASTCP_SKIP_KERNEL": "1"}, "x", "FASTCP_SKIP_KERNEL was set"),
        (NO_NUMBA, {}, "x", "needs Numba"),
        (NO_NUMBA + FUTURE_PYTHON, {}, "x", "not known to support Python 3.99"),
        ("import sys; sys.modules['ziglang'] = None", {"PATH": ""}, "x", "needs a linker"),
        ("", {}, "x +", "unit 'a' failed: SyntaxError"),
    ],
    ids=["skipped", "no Numba", "new Python", "no linker", "compiler error"],
)
def test_a_failed_build_leaves_a_package_on_blas(checkout, before, environment, formula, reason):
    checkout.write("a", formula)
    name, installed = checkout.install_wheel(before, **environment)
    assert name.endswith("-py3-none-any.whl")
    assert [file.name for file in installed.built()] == [files.FAILURE_NOTE]

    product = "print(fastcp.mttkrp([[1, 2], [3, 4]], [[1, 1], [1, 1]], 0).ravel())"
    report = installed.run(USE + product)
    assert report.startswith("0 warnings") and report.endswith("[3. 7.]")
    assert reason in report and "use_kernel('compiled')" in report


def test_a_failed_build_is_an_error_if_the_kernel_is_required(checkout):
    checkout.write("a", "x")
    outcome = checkout.backend("build_wheel('dist')", NO_NUMBA, FASTCP_REQUIRE_KERNEL="1")
    assert outcome.startswith("ModuleNotFoundError") and "pip install numba" in outcome


def test_the_installer_is_asked_only_for_what_it_can_get_and_the_build_needs(original):
    def requirements(before="", **environment):
        listed = original.backend("get_requires_for_build_wheel()", before, **environment)
        return re.findall(r"'(\w+)", listed)

    # The installer asks before it has installed NumPy.
    assert requirements("import sys; sys.modules['numpy'] = None") == ["numba"]
    assert requirements(PATH="") == ["numba", "ziglang"]
    assert requirements(FASTCP_SKIP_KERNEL="1") == []
    assert requirements(FUTURE_PYTHON) == []


@pytest.mark.slow
def test_use_kernel_builds_for_an_install_that_has_no_kernel(bare_install):
    refusal = bare_install.run(NO_NUMBA + failure_of(BUILD))
    assert refusal.startswith("ModuleNotFoundError") and "pip install numba" in refusal

    old_name = "import fastcp; fastcp.use_kernel('numba')\n"
    assert bare_install.run(old_name + USE) == WORKS
    assert [file.name for file in bare_install.built()] == [files.FAILURE_NOTE]
    assert bare_install.run(NO_NUMBA + USE) == WORKS

    # A package in a zip file finds the same library.
    archive = shutil.make_archive(bare_install.root / "app", "zip", bare_install.source)
    assert bare_install.run(NO_NUMBA + USE, PYTHONPATH=archive) == WORKS

    # Code that another user could have written is not loaded.
    (library,) = bare_install.cache.glob("*.so")
    for path in (library, bare_install.cache):
        path.chmod(0o775)
        assert bare_install.run(USE).startswith("0 warnings")
        path.chmod(0o755)


@pytest.mark.slow
def test_with_no_folder_to_keep_it_the_kernel_serves_one_process(bare_install):
    bare_install.cache.parent.write_text("a file where the folder should be")
    assert bare_install.run(BUILD + USE) == WORKS


@pytest.mark.slow
def test_builds_at_the_same_time_all_succeed(bare_install):
    command = [sys.executable, "-c", BUILD + USE]
    environment = os.environ | bare_install.environment
    jobs = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(3)]
    assert [job.communicate()[0].decode().strip() for job in jobs] == [WORKS] * 3
    assert sorted(file.suffix for file in bare_install.cache.iterdir()) == [".o", ".o", ".so"]


def test_ctrl_c_ends_the_compilers_and_leaves_no_file(checkout):
    note = checkout.root / "compiler.pid"
    stall = f"import os, time\nopen({str(note)!r}, 'w').write(str(os.getpid()))\ntime.sleep(200)"
    (checkout.compiled / "source/a.py").write_text(stall)
    before = checkout.built()

    command = [sys.executable, "-c", BUILD]
    job = subprocess.Popen(command, env=os.environ | checkout.environment, stderr=subprocess.PIPE)
    while not (note.exists() and note.read_text()):
        assert job.poll() is None
        time.sleep(0.05)
    job.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in job.communicate(timeout=100)[1]
    assert not Path("/proc", note.read_text()).exists() and checkout.built() == before


@pytest.mark.slow
def test_code_that_is_edited_during_its_build_is_not_kept(checkout):
    with open(checkout.compiled / "source/a.py", "a") as file:
        file.write("open(__file__, 'a').write('# An edit.')\n")
    before = checkout.built()
    assert "edited during the build" in checkout.run(failure_of(BUILD))
    assert checkout.built() == before


def test_a_frozen_package_without_source_files_loads_its_kernel(checkout):
    package = checkout.source / "fastcp"
    compileall.compile_dir(package, quiet=1, legacy=True)
    for file in package.rglob("*.py"):
        file.unlink()
    assert checkout.run(NO_NUMBA + USE) == WORKS


def test_a_checksum_covers_all_that_a_unit_imports():
    def inside(name):
        return resolve_name(f".{name}", units.SOURCE).removeprefix("fastcp.")

    for exporting, others in units.UNITS.values():
        listed = {inside(name) for name in (*exporting, *others, *units.SHARED)}
        names = {n for module in listed if ".source." in module for n in imports_of(module)}
        modules = {n if n in MODULES else n.rpartition(".")[0] for n in names}
        assert {module for module in modules if module in MODULES} <= listed
