"""What the host does for every library: slow but sure factorisations, and its free memory."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# The limit, the usage, and the part of it that can be dropped: in versions 2 and 1.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def svd(matrix: NDArray[Any]) -> list[NDArray[Any]]:
    """Factorise by QR iteration (gesvd), which converges where divide and conquer does not."""
    return _each_matrix(matrix, "svd", full_matrices=False, lapack_driver="gesvd")


def eigh(matrix: NDArray[Any]) -> list[NDArray[Any]]:
    """Diagonalise by QR iteration (syev)."""
    return _each_matrix(matrix, "eigh", driver="ev")


def _each_matrix(stack: NDArray[Any], routine: str, **options: Any) -> list[NDArray[Any]]:
    # Imported late: SciPy starts a second BLAS thread pool, which competes with NumPy's.
    import scipy.linalg

    matrices = stack.reshape(-1, *stack.shape[-2:])
    results = [getattr(scipy.linalg, routine)(matrix, **options) for matrix in matrices]
    return [
        np.stack(factors).reshape(stack.shape[:-2] + factors[0].shape)
        for factors in zip(*results, strict=True)
    ]


def free_memory() -> float:
    """Return the bytes that this process may still take: the least that any limit leaves."""
    return max(min(_of_machine(), _of_address_space(), *_of_control_groups()), 0)


def _of_machine() -> float:
    """Return the bytes available, or failing that installed, or else infinity."""
    with suppress(OSError, ValueError):
        return 1024 * _field(_PROC / "meminfo", "MemAvailable:")
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _of_address_space() -> float:
    with suppress(ImportError, OSError, ValueError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return limit - 1024 * _field(_PROC / "self" / "status", "VmSize:")
    return math.inf


def _of_control_groups() -> Iterator[int]:
    """Yield what each group round this process leaves. Idle pages of cached files count as free."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if names := _CGROUP_FILES.get(controller):
                for part in Path(path[1:]), *Path(path[1:]).parents:
                    group = _CGROUPS / controller / part
                    with suppress(OSError, ValueError):
                        limit, used = (int((group / name).read_text()) for name in names[:2])
                        yield limit - used + _field(group / "memory.stat", names[2])


def _field(path: Path, name: str) -> int:
    words = path.read_text().split()
    return int(words[words.index(name) + 1])
