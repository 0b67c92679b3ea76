"""Every check of the project, each in an environment of its own. Run `nox`, or `nox -l`."""

import platform
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.reuse_venv = "yes"

ROOT = Path(__file__).parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
EXTRAS = PROJECT["project"]["optional-dependencies"]
# The versions that the tests are run against.
TORCH, JAX = "torch==2.13.0", "jax==0.10.2"
# JAX spends the tests' time compiling, and takes a third less with these flags of that version.
QUICK_XLA = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
# Test processes share the cores, so threads within one only get in each other's way.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
NATIVE = ROOT / "backends" / "native"
# The kernels are compiled once, here, into a wheel and an editable wheel.
BUILT = ROOT / ".nox" / "built"
# What `trring backends` has to say after that build.
COMPILED = "compiled kernels for" if shutil.which("c++") else "were not built"
TWIN_TESTS = ["tests/test_twins.py", "tests/test_twin_safety.py", "tests/test_coding_twins.py"]
# On a CPU, the twins take most calls of these tests. So they run once more without.
PORTABLE_TESTS = {
    "numpy": "batch guarantee rounding tr_svd truncation",
    "strict": "",  # No twin serves it.
    "torch": "batch rounding tr_svd truncation",
    "jax": "batch tr_svd",
}
# PyTorch's lazy device is no CPU to the library. It holds its whole graph, so the jobs are small.
LAZY_TESTS = {
    "batch": "batch",
    "rounding": "bound_holds or doubled or rotated or block_diagonal or cap_wins or ranks_land",
    "devices": "tr_svd or evaluation or arithmetic or batches or conversions",
}


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def install(session, *requirements):
    # Compiling every module of PyTorch or SciPy takes longer than compiling those that are used.
    session.env["PYTHONDONTWRITEBYTECODE"] = ""
    session.install("--no-compile", *requirements)


def install_trring(session, extras, *requirements):
    """Install the checkout, editable, with the kernels that `build` has compiled."""
    (wheel,) = (BUILT / "editable").glob("*.whl")
    install(session, "--force-reinstall", "--no-deps", wheel)
    install(session, f"{wheel}[{extras}]" if extras else wheel, *requirements)


def pytest(session, *arguments, cases="most", **env):
    """Leave out some cases, for time. `nox -- --cases all` runs them all."""
    options = "-q", "-n", "auto", "--dist", "worksteal", "--cases", cases
    # quimb would compile for longer than its few examples run.
    env = ONE_THREAD | {"NUMBA_DISABLE_JIT": "1"} | env
    session.run("pytest", *options, *arguments, *session.posargs, env=env)


def expect_kernels(session, words, **env):
    """A build that fails falls back to the portable path, which no session may overlook."""
    if words not in (said := session.run("trring", "backends", silent=True, env=env)):
        session.error(f"Expected {words!r}, but `trring backends` says: {said}")


@nox.session
def build(session):
    """Compile the kernels, with warnings as errors, for the sessions that require it."""
    install(session, *PROJECT["build-system"]["requires"], "cmake", "ninja")
    settings = {"build-dir": str(BUILT / "cmake"), "cmake.define.TRRING_WERROR": "ON"}
    for kind in "wheel", "editable":
        shutil.rmtree(BUILT / kind, ignore_errors=True)
        call = f"build.build_{kind}({str(BUILT / kind)!r}, {settings})"
        session.run("python", "-c", f"from scikit_build_core import build; {call}", silent=True)


@nox.session
def lint(session):
    """Check the style of all code."""
    install(session, *group("lint"), "nanobind")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("clang-format", "--dry-run", "--Werror", *NATIVE.rglob("*.?pp"))
    if shutil.which("c++"):  # Its standard library has the headers.
        nanobind = session.run("python", "-m", "nanobind", "--include_dir", silent=True).strip()
        flags = [f"-isystem{folder}" for folder in (nanobind, sysconfig.get_path("include"))]
        flags += ["-std=c++20", "-DMODULE_NAME=_baseline"]
        session.run("clang-tidy", "--quiet", *NATIVE.glob("*.cpp"), "--", *flags)


@nox.session(requires=["build"])
def types(session):
    """Check the types of the source, and that they reject wrong calls."""
    install_trring(session, "", *group("types", "test"))
    session.run("mypy")
    session.run("pytest", "-q", "tests/test_typing.py")


WITH_TORCH = ["ml_dtypes", "safetensors", "scikit-learn", "tntorch", "transformers"]
BACKENDS = {
    "numpy": ["dask,io,plot", "quimb"],
    "strict": ["", "array-api-strict>=2.6"],
    "torch": ["", TORCH, *WITH_TORCH],
    "jax": ["jax", JAX],
}


@nox.session(requires=["build"])
@nox.parametrize("backend", [nox.param(name, id=name) for name in BACKENDS])
def tests(session, backend):
    """Run the tests on one backend. It is an error if the backend is missing."""
    install_trring(session, *BACKENDS[backend], *group("test", "data"))
    expect_kernels(session, COMPILED)
    options = {"cases": "half" if backend == "jax" else "most", "XLA_FLAGS": QUICK_XLA}
    pytest(session, "--backend", backend, **options)
    if files := [f"tests/test_{name}.py" for name in PORTABLE_TESTS[backend].split()]:
        pytest(session, "--backend", backend, *files, **options, TRRING_NATIVE="0")
    if backend == "torch":
        files = [f"tests/test_{name}.py" for name in LAZY_TESTS]
        chosen = " or ".join(f"test_{name}.py and ({words})" for name, words in LAZY_TESTS.items())
        pytest(session, "--backend", "torch", "--device", "lazy", "-k", chosen, *files)


@nox.session(default=False, requires=["build"])
def dpnp(session):
    """Run the tests on dpnp, with Intel's OpenCL runtime for the CPU as its SYCL device."""
    install_trring(session, "", "dpnp", "intel-opencl-rt", *group("test", "data"))
    libraries = Path(session.bin).parent / "lib"
    env = {
        "OCL_ICD_FILENAMES": str(libraries / "libintelocl.so"),
        "LD_LIBRARY_PATH": str(libraries),
    }
    pytest(session, "--backend", "dpnp", cases="half", **env)


def has_avx512():
    return "avx512bw" in Path("/proc/cpuinfo").read_text()


def install_sanitized(session):
    """Build the kernels with Clang's AddressSanitizer and UBSan.

    Return the environment for them.
    """
    if sys.platform != "linux" or not shutil.which("clang++"):
        session.skip("This needs Linux, with Clang and its runtime.")
    # Only AVX-512 has loads and stores of its own. Else the baseline stands for all.
    is_wide = has_avx512()
    options = f"-DTRRING_WERROR=ON -DTRRING_SANITIZE=ON -DTRRING_AVX2=OFF -DTRRING_AVX512={is_wide}"
    session.env.update(CXX="clang++", CMAKE_ARGS=options)
    install(session, "-e", ".", *group("test"))
    runtimes = [
        session.run("clang++", f"-print-file-name={name}", silent=True, external=True).strip()
        for name in (f"libclang_rt.asan-{platform.machine()}.so", "libstdc++.so")
    ]
    # Python keeps objects until the process ends, which would all count as leaks.
    env = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    expect_kernels(session, "compiled kernels for", **env)
    return env


@nox.session
def sanitizers(session):
    """Test the kernels under AddressSanitizer and UBSan."""
    env, is_wide = install_sanitized(session), has_avx512()
    # The test of interrupts has a deadline, which a build this slow might miss.
    chosen = "not interrupt and not baseline" if is_wide else "not interrupt"
    pytest(session, "--capture=sys", "-k", chosen, *TWIN_TESTS, cases="half", **env)


@nox.session(default=False)
def fuzz(session):
    """Decode damaged files under the sanitizers: for 20 minutes, or `-- SECONDS SEED`."""
    env = install_sanitized(session) | ONE_THREAD
    session.run("python", "tests/fuzz.py", *(session.posargs or ["1200"]), env=env)


@nox.session(requires=["build"])
def docs(session):
    """Run every example in the docstrings and the manual, and build the site."""
    install_trring(
        session,
        "dask,io,jax,plot",
        TORCH,
        *group("test", "data", "docs"),
        "quimb",
        "tntorch",
    )
    sources = ["trring", "backends/trring_backends/_registry.py", "README.md", "docs"]
    pytest(session, "--doctest-modules", *sources)
    session.run("mkdocs", "build", "--strict", "--quiet")


@nox.session(requires=["build"])
def cupy_signatures(session):
    """Hold the CuPy adapter's calls against the real library. This needs no GPU."""
    if sys.platform == "darwin" or platform.machine() not in ("x86_64", "AMD64", "aarch64"):
        session.skip("CuPy has no wheel for this platform.")
    install_trring(session, "cuda12", *group("test"))
    session.run("pytest", "-q", "tests/test_cupy_signatures.py")


@nox.session(reuse_venv=False, requires=["build"])
def package(session):
    """Install a wheel, the git URL and, with no compiler, the clone. Run each from elsewhere."""
    sources = [(*(BUILT / "wheel").glob("*.whl"), {}, COMPILED)]
    if (ROOT / ".git").exists():
        # One unoptimised build shows as much as three good ones.
        options = "-DTRRING_AVX2=OFF -DTRRING_AVX512=OFF -DCMAKE_CXX_FLAGS_DEBUG=-O0"
        quick = {"SKBUILD_CMAKE_BUILD_TYPE": "Debug", "CMAKE_ARGS": options}
        sources.append((f"trring @ git+{ROOT.as_uri()}", quick, COMPILED))
    sources.append((ROOT, {"CXX": "/no/compiler"}, "were not built"))
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        for source, env, words in sources:
            session.install("--no-compile", "--no-cache-dir", source, env=env)
            expect_kernels(session, words)
            session.run("trring", "demo")
            session.run("python", str(ROOT / "tests" / "installed.py"))
            session.run("pip", "uninstall", "--quiet", "--yes", "trring")


@nox.session(default=False, venv_backend="none")
def arm(session):
    """Cross-compile the kernels for Arm, and test them under QEMU."""
    # QEMU itself aborts when the child of a fork starts a thread. The portable entropy coder has no
    # release for Arm, so the compiled one is held against the specification's decoder.
    left_out = "not (fork or tokens_and_words or either_path)"
    coder = "the_specification_and_the_library_decode_alike", "integers_of_any_size_are_exact"
    tests = *TWIN_TESTS, *(f"tests/test_coded_format.py::test_{name}" for name in coder)
    session.run("bash", "tests/on_arm.sh", *tests, "-k", left_out, *session.posargs)


@nox.session(default=False, requires=["build"])
def stress(session):
    """Run the long stress test, or other counts, as in `nox -s stress -- numpy=500 --seed 7`."""
    install_trring(session, "jax", TORCH, "array-api-strict>=2.6", *group("test"))
    counts = session.posargs or ["numpy=96000", "torch=3000", "strict=700", "jax=300"]
    session.run("python", "tests/stress.py", *counts, env=ONE_THREAD)


@nox.session(default=False, requires=["build"])
def lowest(session):
    """Run the NumPy tests on the lowest versions that the project declares."""
    declared = [
        *PROJECT["project"]["dependencies"],
        *EXTRAS["dask"],
        *EXTRAS["io"],
        *EXTRAS["plot"],
    ]
    pinned = [requirement.replace(">=", "==") for requirement in declared]
    install_trring(session, "", *pinned, *group("test", "data"), "quimb")
    pytest(session, "--backend", "numpy")


@nox.session(default=False, requires=["build"])
@nox.parametrize("backend", [nox.param(name, id=name) for name in ["torch", "jax"]])
def lowest_backend(session, backend):
    """Run the tests on the lowest version of a backend that the project declares."""
    pinned = [requirement.replace(">=", "==") for requirement in EXTRAS[backend]]
    install_trring(session, "", *pinned, *WITH_TORCH * (backend == "torch"), *group("test", "data"))
    pytest(session, "--backend", backend)


@nox.session(default=False, requires=["build"])
@nox.parametrize("backend", [nox.param(name, id=name) for name in ["torch", "jax", "cupy"]])
def cuda(session, backend):
    """Run the tests on the first GPU, with CUDA 12. It is an error if there is none."""
    library = {
        "torch": ["torch", *WITH_TORCH],
        "jax": ["jax[cuda12]"],
        "cupy": EXTRAS["cuda12"],
    }
    install_trring(session, "", *library[backend], *group("test", "data"))
    session.run("pytest", "-q", "--backend", backend, "--device", "cuda:0", *session.posargs)


@nox.session(default=False, requires=["build"])
def benchmark(session):
    """Run a script of benchmarks/ beside the peers, as in `nox -s benchmark -- dense big`."""
    install_trring(session, "dask,io,jax,plot", TORCH, *group("data", "peers"))
    script, *arguments = session.posargs or ["dense"]
    session.run("python", f"benchmarks/{script}.py", *arguments)
