"""`encode` and `decode`: an array in few bytes."""

import io
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._codec.format.fields import require_room
from trring._codec.search.bounds import Request
from trring._files.contents import with_nan
from trring._files.labelled import as_array, from_dataarray, is_labelled
from trring._files.native import coded
from trring._files.native.dataset import EXACT
from trring._files.native.notes import notes_on, opened
from trring._files.native.streams import MAX_BYTES
from trring._files.selection import choose
from trring_backends import Array, Device, dtype_name


@eager_if_needed
def encode(
    x: Any,
    *,
    rtol: float | None = None,
    rmse: float | None = None,
    max_error: float | None = None,
    effort: str = "default",
    max_time: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> bytes:
    """Code an array in as few bytes as we can, within every bound that is given.

    The bounds hold for what `decode` returns, in the dtype of ``x``. Entries that are masked, NaN
    or infinite come back as they were, and count in no error and no norm.

    Parameters
    ----------
    x : array, xarray.DataArray, TensorRing or TensorNetwork
        An array of any backend and any numeric dtype, perhaps masked. A Dask array, a memory map
        or one from `open_array` is read in blocks. A DataArray's name, dimensions, coordinates and
        attributes are kept exactly.
    rtol : float, optional
        The bound on ``‖result − x‖ / ‖x‖``, in the Frobenius norm. With 0, nothing is lost.
    rmse : float, optional
        The bound on the root-mean-square error, in the units of ``x``.
    max_error : float, optional
        The bound on the error of every entry.
    effort : {"default", "high"}, optional
        ``"high"`` searches longer for a smaller result.
    max_time : float, optional
        Seconds after which the search stops. The bounds hold all the same.
    max_memory : float, optional
        The bytes to work in.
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
    request = Request.of(rtol, rmse, max_error, effort, max_time, max_memory, seed)
    file, name = io.BytesIO(), ""
    with progress_bar(progress, "encode") as report, coded.writing(file) as writer:
        if is_labelled(x):
            contents, name, x = from_dataarray(x)
            writer.notes = notes_on(contents, {})
            for key, variable in contents.variables.items():
                if key != name and variable.is_numeric:
                    writer.add(key, variable.open(), EXACT)
        writer.add(name, x, request, report)
    return file.getvalue()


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
        The array to take, if there are several. Coordinates do not count.
    labels : bool, optional
        If False, the result is never a DataArray.
    backend, device : optional
        Where the array goes. It then has no labels, and masked entries become NaN.
    max_bytes : float, optional
        An array that would take more than this, by default 8 GiB, is refused unread.

    Returns
    -------
    NumPy array, masked array or xarray.DataArray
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
