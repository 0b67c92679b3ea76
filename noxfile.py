"""Every check of the project, each in an environment of its own. Run `nox`, or `nox -l`."""

import platform
import sys
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.reuse_venv = "yes"

ROOT = Path(__file__).parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
EXTRAS = PROJECT["project"]["optional-dependencies"]
# The version that the tests are run against.
TORCH = "torch==2.13.0"
# Test processes share the cores, so threads within one only get in each other's way.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def install(session, *requirements):
    # Compiling every module of PyTorch or SciPy takes longer than compiling those that are used.
    session.env["PYTHONDONTWRITEBYTECODE"] = ""
    session.install("--no-compile", *requirements)


def pytest(session, *arguments):
    session.run("pytest", "-q", "-n", "auto", *arguments, *session.posargs, env=ONE_THREAD)


@nox.session
def lint(session):
    """Check the style of all code."""
    install(session, *group("lint"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session):
    """Check the types of the source, and that they reject wrong calls."""
    install(session, "-e", ".", *group("types", "test"))
    session.run("mypy")
    session.run("pytest", "-q", "tests/test_typing.py")


WITH_TORCH = ["ml_dtypes", "safetensors", "scikit-learn", "tntorch", "transformers"]
BACKENDS = {
    "numpy": [".[dask,io,plot]", "quimb"],
    "strict": [".", "array-api-strict>=2.6"],
    "torch": [".", TORCH, *WITH_TORCH],
    "jax": [".[jax]"],
}


@nox.session
@nox.parametrize("backend", [nox.param(name, id=name) for name in BACKENDS])
def tests(session, backend):
    """Run the tests on one backend. It is an error if the backend is missing."""
    install(session, "-e", *BACKENDS[backend], *group("test", "data"))
    pytest(session, "--backend", backend)


@nox.session
def docs(session):
    """Run every example in the docstrings and the manual, and build the site."""
    install(
        session,
        "-e",
        ".[dask,io,jax,plot]",
        TORCH,
        *group("test", "data", "docs"),
        "quimb",
        "tntorch",
    )
    sources = ["trring", "backends/trring_backends/_registry.py", "README.md", "docs"]
    pytest(session, "--doctest-modules", *sources)
    session.run("mkdocs", "build", "--strict", "--quiet")


@nox.session
def cupy_signatures(session):
    """Hold the CuPy adapter's calls against the real library. This needs no GPU."""
    if sys.platform == "darwin" or platform.machine() not in ("x86_64", "AMD64", "aarch64"):
        session.skip("CuPy has no wheel for this platform.")
    install(session, "-e", ".[cuda12]", *group("test"))
    session.run("pytest", "-q", "tests/test_cupy_signatures.py")


@nox.session(reuse_venv=False)
def package(session):
    """Install a wheel, then the git URL, with no extras, and run each outside the checkout."""
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("pip", "wheel", "--quiet", "--no-deps", str(ROOT))
        sources = [str(wheel) for wheel in Path(folder).glob("*.whl")]
        if (ROOT / ".git").exists():
            sources.append(f"trring @ git+{ROOT.as_uri()}")
        for source in sources:
            install(session, source)
            session.run("trring", "demo")
            session.run("python", str(ROOT / "tests" / "installed.py"))
            session.run("pip", "uninstall", "--quiet", "--yes", "trring")


@nox.session(default=False)
def stress(session):
    """Run the long stress test, or other counts, as in `nox -s stress -- numpy=500 --seed 7`."""
    install(session, "-e", ".[jax]", TORCH, "array-api-strict>=2.6", *group("test"))
    counts = session.posargs or ["numpy=96000", "torch=3000", "strict=700", "jax=300"]
    session.run("python", "tests/stress.py", *counts, env=ONE_THREAD)


@nox.session(default=False)
def lowest(session):
    """Run the NumPy tests on the lowest versions that the project declares."""
    declared = [
        *PROJECT["project"]["dependencies"],
        *EXTRAS["dask"],
        *EXTRAS["io"],
        *EXTRAS["plot"],
    ]
    pinned = [requirement.replace(">=", "==") for requirement in declared]
    install(session, "-e", ".", *pinned, *group("test", "data"), "quimb")
    pytest(session, "--backend", "numpy")


@nox.session(default=False)
@nox.parametrize("backend", [nox.param(name, id=name) for name in ["torch", "jax", "cupy"]])
def cuda(session, backend):
    """Run the tests on the first GPU, with CUDA 12. It is an error if there is none."""
    library = {
        "torch": ["torch", *WITH_TORCH],
        "jax": ["jax[cuda12]"],
        "cupy": EXTRAS["cuda12"],
    }
    install(session, "-e", ".", *library[backend], *group("test", "data"))
    session.run("pytest", "-q", "--backend", backend, "--device", "cuda:0", *session.posargs)


@nox.session(default=False)
def benchmark(session):
    """Run a script of benchmarks/ beside the peers, as in `nox -s benchmark -- dense big`."""
    install(session, "-e", ".[dask,io,jax,plot]", TORCH, *group("data", "peers"))
    script, *arguments = session.posargs or ["dense"]
    session.run("python", f"benchmarks/{script}.py", *arguments)
