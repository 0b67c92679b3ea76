"""Finding the adapter for a name or an array, and loading it only then."""

import importlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

import array_api_compat

from trring_backends._adapter import Backend

_loaders: dict[str, Callable[[], Backend]] = {}
_names_by_package: dict[str, str] = {}
_by_name: dict[str, Backend] = {}
_by_type: dict[type, Backend | None] = {}


def register(name: str, loader: Callable[[], Backend], *, packages: Iterable[str] = ()) -> None:
    """Add an adapter, or replace the one of that name.

    Parameters
    ----------
    name : str
        What users pass as ``backend=``.
    loader : callable
        Returns the `Backend`. It is called once, on first use, so it can import the library.
    packages : iterable of str, optional
        The top-level packages that define the library's array types. The default is ``name``.
    """
    if not isinstance(name, str) or not callable(loader):
        raise TypeError(
            f"register takes a name and a function that returns a Backend, not {name!r} and "
            f"{loader!r}. For an existing adapter, pass `lambda: adapter`."
        )
    _loaders[name] = loader
    _names_by_package.update(dict.fromkeys(packages or [name], name))
    _by_name.pop(name, None)
    _by_type.clear()


def available() -> list[str]:
    """Name the registered backends that work on this machine. This imports their libraries."""
    names = []
    for name in _loaders:
        with suppress(ImportError, RuntimeError):
            _load(name)
            names.append(name)
    return names


def get(name_or_array: Any) -> Backend:
    """Return the adapter for an array, a backend's name, or an array API namespace.

    >>> import numpy as np
    >>> get(np.ones(3))
    <backend 'numpy'>
    """
    # Nearly every array operation comes through here, so a known type saves the call of `find`.
    if backend := _by_type.get(type(name_or_array)) or find(name_or_array):
        return backend
    if isinstance(name_or_array, Backend):
        return name_or_array
    if isinstance(name_or_array, str):
        return _load(name_or_array)
    if isinstance(name_or_array, ModuleType):
        return _for_namespace(name_or_array)
    raise TypeError(
        f"Expected an array or the name of a backend, not {type(name_or_array).__name__}. "
        f"The names are {', '.join(map(repr, _loaders))}."
    )


def find(value: Any) -> Backend | None:
    """Return the adapter for an array, or None for anything else."""
    kind = type(value)
    if kind not in _by_type:
        _by_type[kind] = _identify(value)
    return _by_type[kind]


def _identify(value: Any) -> Backend | None:
    if not (hasattr(type(value), "shape") or hasattr(type(value), "__array_namespace__")):
        return None
    for base in type(value).__mro__:
        name = _names_by_package.get(base.__module__.partition(".")[0])
        if name and hasattr(value, "dtype"):
            return _load(name)
    if array_api_compat.is_array_api_obj(value):
        return _for_namespace(array_api_compat.array_namespace(value))
    return None


def _for_namespace(xp: ModuleType) -> Backend:
    name = xp.__name__.removeprefix("array_api_compat.")
    if registered := _names_by_package.get(name.partition(".")[0]):
        return _load(registered)
    if name not in _by_name:
        _by_name[name] = Backend(name, xp)
    return _by_name[name]


def _load(name: str) -> Backend:
    if name in _by_name:
        return _by_name[name]
    if name in _loaders:
        return _by_name.setdefault(name, _loaders[name]())
    with suppress(ImportError, TypeError, ValueError):
        library = importlib.import_module(name)
        if hasattr(library, "__array_api_version__"):
            return _for_namespace(library)
    raise ValueError(
        f"Unknown backend {name!r}. Use one of {', '.join(map(repr, _loaders))}, "
        "or the name of an installed array API library."
    )


def _builtin(name: str, *extras: str) -> Callable[[], Backend]:
    def load() -> Backend:
        try:
            module = importlib.import_module(f"trring_backends._{name}")
        except ImportError as error:
            commands = " or ".join(f'pip install ".[{extra}]"' for extra in extras)
            raise ImportError(
                f"The backend {name!r} cannot be imported ({error}). "
                f"In a clone of trring, run: {commands or 'pip install .'}"
            ) from error
        backend: Backend = module.load()
        return backend

    return load


register("numpy", _builtin("numpy"))
register("torch", _builtin("torch", "torch"))
register("jax", _builtin("jax", "jax"), packages=["jax", "jaxlib"])
register("cupy", _builtin("cupy", "cuda12", "cuda13"))
register("dpnp", lambda: Backend("dpnp", importlib.import_module("dpnp")))
