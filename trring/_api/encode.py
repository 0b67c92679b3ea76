"""`encode` and `decode`: an array in few bytes."""

import io
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._codec.format.fields import require_room
from trring._codec.search.bounds import BOUNDS, Request
from trring._codec.search.chunking import require_axes
from trring._files.contents import Contents, with_nan
from trring._files.labelled import as_array, as_dataset, from_xarray, is_labelled, special_of
from trring._files.measurements import bounds_by_array, no_measurements
from trring._files.native import coded, dataset
from trring._files.native.dataset import Plan
from trring._files.native.notes import opened
from trring._files.native.streams import MAX_BYTES
from trring._files.native.writer import writing
from trring._files.selection import choose
from trring_backends import Array, Device, dtype_name

#: A number, or for a Dataset one for each of some arrays.
Bound = float | Mapping[str, float] | None


@eager_if_needed
def encode(
    x: Any,
    *,
    rtol: Bound = None,
    rmse: Bound = None,
    max_error: Bound = None,
    max_rel_error: Bound = None,
    keep: Sequence[complex] | None = None,
    chunks: Any = None,
    effort: str = "default",
    max_time: float | None = None,
    max_memory: float | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> bytes:
    """Code an array in as few bytes as we can, within every bound that is given.

    The bounds hold for what `decode` returns, in the dtype of ``x``, and real values stay within
    its range. Missing entries come back as they were, and count in no error and no norm: those that
    are masked, NaN or infinite, that attributes declare missing, or that share one value far from
    all the rest.

    Parameters
    ----------
    x : array, xarray.DataArray, xarray.Dataset, TensorRing or TensorNetwork
        An array of any backend and any numeric dtype, perhaps masked. A Dask array, a memory map
        or one from `open_array` is read in blocks. Labels are kept exactly, and so is whatever
        they declare to be no measurement. Each array of a Dataset meets the bounds by itself, and
        a bound may be a dict by name.
    rtol : float, optional
        The bound on ``‖result − x‖ / ‖x‖``, in the Frobenius norm. With 0, nothing is lost.
    rmse : float, optional
        The bound on the root-mean-square error, in the units of ``x``.
    max_error : float, optional
        The bound on the error of every entry.
    max_rel_error : float, optional
        The bound on the error of every entry, relative to its own size. Signs and zeros are kept.
    keep : list of numbers, optional
        Values that come back exactly where they were and nowhere else, such as ``[0]``.
    chunks : int, tuple or dict, optional
        The blocks, as in Dask: by position or by name. Reading a part costs the blocks it meets.
    effort : {"default", "high"}, optional
        ``"high"`` searches longer for a smaller result.
    max_time : float, optional
        Seconds after which the search stops. The bounds hold all the same.
    max_memory : float, optional
        The bytes to work in.
    threads : int, optional
        How many blocks are coded at once. The default is one for each core.
    seed : int, optional
        Seeds the search. The bounds hold for every seed.
    progress : bool, optional
        Show a bar.

    Returns
    -------
    bytes
        The contents of a ``.trr`` file, which `load` and the command line also read.

    Examples
    --------
    >>> x = np.fromfunction(np.hypot, (200, 300))
    >>> data = tr.encode(x, max_error=0.01)
    >>> bool(np.abs(tr.decode(data) - x).max() <= 0.01)
    True
    """
    bounds = dict(zip(BOUNDS, (rtol, rmse, max_error, max_rel_error), strict=True))
    named = [
        (name, kind, value)
        for kind, bound in bounds.items()
        if isinstance(bound, Mapping)
        for name, value in bound.items()
    ]
    general = {
        kind: bound
        for kind, bound in bounds.items()
        if bound is not None and not isinstance(bound, Mapping)
    }
    request = Request.of(
        **{kind: value for _, kind, value in named} | general,
        effort=effort,
        max_time=max_time,
        max_memory=max_memory,
        seed=seed,
        keep=keep,
        chunks=chunks,
        threads=threads,
    )
    file = io.BytesIO()
    with progress_bar(progress, "encode") as report:
        if is_labelled(x):
            contents = from_xarray(x)
            plans = _plans(x, contents, request, general, named)
            dataset.write(file, contents, plans, lambda name: nullcontext(report))
        elif named:
            raise TypeError("Bounds by name are for a Dataset. Give a number.")
        else:
            with writing(file) as writer:
                writer.add("", x, request, report)
    return file.getvalue()


def _plans(
    x: Any,
    contents: Contents,
    request: Request,
    general: dict[str, Any],
    named: list[tuple[str, str, Any]],
) -> dict[str, Plan]:
    is_set, plans = "dataset" in contents.header, {}
    arrays = {name: v for name, v in contents.variables.items() if not v.labels.is_coordinate}
    if not is_set and not (only := next(iter(arrays.values()))).is_numeric:
        raise TypeError(f"encode takes numbers, not the dtype {only.dtype}.")
    require_axes(request.chunks, list(x.dims), 0 if is_set else x.ndim)
    for name, bounds in bounds_by_array(
        contents, no_measurements(contents), general, named, is_set
    ).items():
        checked = Request.of(**bounds)
        own = replace(request, **{kind: getattr(checked, kind) for kind in BOUNDS})
        special = special_of(x[name] if is_set else x, arrays[name], request.special)
        plans[name] = Plan(own, special=special)
    return plans


@eager_if_needed
def decode(
    data: bytes,
    *,
    name: str | None = None,
    labels: bool = True,
    backend: Any = None,
    device: Device = None,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Return the dense array that `encode` or ``trring compress`` coded.

    Parameters
    ----------
    data : bytes-like
        What `encode` returned, or the contents of a ``.trr`` file. `read` takes a file's name.
    name : str, optional
        The array to take, if there are several. Coordinates do not count. A Dataset needs none.
    labels : bool, optional
        If False, the result is never a DataArray.
    backend, device : optional
        Where the array goes. It then has no labels, and masked entries become NaN.
    max_bytes : float, optional
        An array that would take more than this, by default 8 GiB, is refused unread.

    Returns
    -------
    NumPy array, masked array, xarray.DataArray or xarray.Dataset
        Whichever went in, with its shape, its dtype and its missing entries. The array of another
        library comes back in NumPy, unless ``backend`` is given.

    Raises
    ------
    ValueError
        If the data is truncated, corrupt, foreign, of a newer version or too large, or holds
        several arrays and none is named. The message says which.

    Examples
    --------
    >>> x = np.ma.masked_equal(np.eye(3, dtype=np.uint8), 0)
    >>> back = tr.decode(tr.encode(x, rtol=0))
    >>> back.dtype, int(back.count())
    (dtype('uint8'), 3)
    """
    if not isinstance(data, bytes | bytearray | memoryview | np.ndarray):
        raise TypeError(f"data must be bytes, not {type(data).__name__}. For a file, call read.")
    stays = backend is None and device is None
    with coded.reading(io.BytesIO(data), max_bytes) as reader:
        contents = opened(reader).contents
        if name is None and labels and stays and contents.header.get("dataset"):
            with reader.blaming():
                require_room(
                    sum(v.size * v.dtype.itemsize for v in contents.variables.values()),
                    reader.max_bytes,
                )
            return as_dataset(contents)
        name = choose(contents, name, "The data")
        variable = contents.variables[name].unpacked()
        with reader.blaming():
            require_room(variable.size * variable.dtype.itemsize, reader.max_bytes)
        array = as_array(contents, name, labels and stays)
    return array if stays else _moved(array, backend, device)


def _moved(array: Any, backend: Any, device: Device) -> Array:
    library = backends.get("numpy" if backend is None else backend)
    device = None if device is None else library.resolve_device(device)
    values = with_nan(array) if np.ma.is_masked(array) else np.ma.getdata(array)
    is_double = values.dtype.name in ("float64", "complex128")
    if library.has_float64(device) or not is_double:
        result = library.asarray(values, device=device)
        if dtype_name(result.dtype) == values.dtype.name:
            return result
    raise ValueError(f"{values.dtype} is not available here. Please {library.float64_remedy}.")
