"""`save` and `load`."""

from typing import Any

from trring._base.tracing import eager_if_needed
from trring._files.native import archive, coded
from trring._files.native.notes import opened
from trring._files.native.streams import MAX_BYTES, FilePath, for_reading
from trring._values.container import Container
from trring_backends import Device


@eager_if_needed
def save(path: FilePath, value: Container) -> None:
    """Write a ring, network, operator or batch to one ``.npz`` file.

    The file holds the cores bit for bit and a JSON header. It has no pickle, does not depend on
    the backend, and can be read with NumPy alone. If writing fails or is interrupted, a file that
    was already at ``path`` stays whole.

    Parameters
    ----------
    path : str, path or binary file object
        A name is used as it is: no suffix is added. A file object is written where it stands, not
        atomically, and stays open.
    value : TensorRing, TensorNetwork, RingOperator or RingBatch

    Examples
    --------
    >>> import pathlib, tempfile
    >>> ring = tr.random_ring((4, 5, 6), ranks=(2, 3, 4))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tr.save(pathlib.Path(folder, "ring.npz"), ring)
    ...     tr.load(pathlib.Path(folder, "ring.npz")).ranks
    (2, 3, 4)
    """
    archive.write(path, value)


@eager_if_needed
def load(
    path: FilePath,
    *,
    name: str | None = None,
    backend: Any = None,
    device: Device = None,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Read a file that `save`, `encode` or ``trring compress`` wrote.

    Of a coded file, this gives a ring or a network that meets the file's bounds, with no labels.
    Where entries are missing it has made-up values, and a warning says so.

    Parameters
    ----------
    path : str, path or binary file object
        A file object is read from where it stands to its end, and stays open.
    name : str, optional
        The array to take from a coded file that has several.
    backend, device : optional
        Where the cores go. The default is NumPy. The dtype is always the one that was saved.
    max_bytes : float, optional
        A file whose cores would take more than this, by default 8 GiB, is refused unread.

    Returns
    -------
    TensorRing, TensorNetwork, RingOperator or RingBatch

    Raises
    ------
    ValueError
        If the file is truncated, corrupt, foreign, of a newer version or too large. The message
        says which. The header is checked against the arrays before any of them is allocated.
    """
    title, opening = for_reading(path)
    with opening as file:
        if archive.starts_coded(file):
            with coded.reading(file, max_bytes) as reader:
                value = archive.compressed_value(opened(reader), name)
        elif name is None:
            value = archive.read_from(file, title, max_bytes).value
        else:
            raise ValueError(f"{title} is no coded file, so it has no names. Leave out name.")
    return value.to(backend, device=device, dtype=value.dtype)
