"""How much memory this process may still take, and whether a Cholesky factor fits in it."""

import ctypes
import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError

_VARIABLE = "FDOTINV_MEMORY_GB"
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_SHARE = 0.7  # of the free memory, that a factor may take; the fields need the rest
_LARGEST_SEQUENTIAL_FACTOR = 2**31 * 8  # bytes: CHOLMOD counts its entries in PETSc's integers


def factor_bytes(unknowns: int, dimension: int, ranks: int = 1) -> float:
    """About the most that a Cholesky factorisation takes on all ranks together. Thin bodies take less."""
    sequential = 130 * unknowns ** (4 / 3) if dimension == 3 else 50 * unknowns * math.log2(unknowns + 1)
    return sequential if ranks == 1 else 1.5 * sequential


def factor_fits(unknowns: int, dimension: int, available: float, ranks: int = 1) -> bool:
    most = _SHARE * available if ranks > 1 else min(_SHARE * available, _LARGEST_SEQUENTIAL_FACTOR)
    return factor_bytes(unknowns, dimension, ranks) < most


def trim_heap() -> None:
    """Hand freed memory back to the system. glibc keeps it for small arrays, and maps a large one anew."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def available_bytes() -> float:
    """What is free on this machine, within its container, job or ``ulimit``, and ``$FDOTINV_MEMORY_GB``."""
    return min(_free_on_machine(), _free_in_control_groups(), _free_addresses(), _stated())


def available_to_all(comm: Any) -> float:
    """What the ranks can take together if each takes an equal part. Every rank gets the same number."""
    if comm.size == 1:
        return available_bytes()
    reports = comm.allgather((os.uname().nodename, available_bytes()))
    machines = [machine for machine, _ in reports]
    sharing = {machine: machines.count(machine) for machine in set(machines)}
    return comm.size * min(free / sharing[machine] for machine, free in reports)


def _free_on_machine() -> float:
    with suppress(OSError, KeyError, ValueError):
        return 1024 * _counters(_PROC / "meminfo")["MemAvailable:"]
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _free_in_control_groups() -> float:
    """A limit may be set on the process's own group or on any above it, in either version of cgroups."""
    free = math.inf
    with suppress(OSError, ValueError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                folder = _CGROUPS / controllers / level
                with suppress(OSError, KeyError, ValueError):  # no limit at this level
                    free = min(
                        free, int((folder / limit).read_text()) - _counters(folder / "memory.stat")[used]
                    )
    return free


def _free_addresses() -> float:
    """Return what is left of ``ulimit -v``, which some batch systems set."""
    with suppress(OSError):
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return limit - int((_PROC / "self/statm").read_text().split()[0]) * resource.getpagesize()
    return math.inf


def _counters(path: Path) -> dict[str, int]:
    return {name: int(number) for name, number, *_ in map(str.split, path.read_text().splitlines())}


def _stated() -> float:
    text = os.environ.get(_VARIABLE) or "inf"
    with suppress(ValueError):
        if float(text) > 0:
            return 1e9 * float(text)
    raise InputError(f"{_VARIABLE} must be a positive number of gigabytes, such as 16, not {text!r}.")
