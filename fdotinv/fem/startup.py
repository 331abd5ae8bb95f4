"""The conditions under which Firedrake is imported, which halve the time that takes."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError
from ..runtime import threads
from ..runtime.parallel import is_root, world

# Open MPI would start a daemon and look for network cards, which a lone process has no use for.
_LONE_PROCESS = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1"}

TESTED_FIREDRAKE = (2026, 10)
_OLDEST_FIREDRAKE = (2026, 4)  # the first with mesh.unique()

_skipped: list[str] = []


def skip_optional_imports() -> None:
    """Firedrake loads these if it can. A user's script may rely on that, but our own commands do not."""
    _skipped.extend(["firedrake.pyplot", "numba"])


def check_release(version: str) -> bool:
    """Whether this Firedrake is the tested one. Refuse one that is too old, and warn of any other."""
    release, tested = tuple(map(int, re.findall(r"\d+", version)[:2])), "{}.{}".format(*TESTED_FIREDRAKE)
    if release < _OLDEST_FIREDRAKE:
        raise InputError(
            f"fdotinv supports Firedrake {tested}, and {sys.executable} has {version}, which is too old. "
            "Upgrade it, or build an environment with 'make env PREFIX=DIR' in fdotinv's checkout."
        )
    if release != TESTED_FIREDRAKE and is_root():
        warnings.warn(f"fdotinv is tested with Firedrake {tested}, and this is {version}.", stacklevel=2)
    return release == TESTED_FIREDRAKE


@contextmanager
def importing() -> Iterator[None]:
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    # With threads of its own, Scotch partitions a mesh differently in every run.
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    wanted = dict.fromkeys(threads.VARIABLES, "1")  # Firedrake warns otherwise
    wanted["OMP_THREAD_LIMIT"] = "1"  # CHOLMOD would start four threads regardless, and take twice as long
    wanted |= _LONE_PROCESS if world() is None else {}
    added = {name: value for name, value in wanted.items() if name not in os.environ}
    hidden = {name: None for name in _skipped if name not in sys.modules}
    collecting = gc.isenabled()
    os.environ.update(added)
    sys.modules.update(hidden)  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        if _skipped:  # only in our own commands: in a script, this would keep the user's objects for ever
            gc.freeze()  # the import's objects are never garbage, and scanning them costs a second a run
        if collecting:
            gc.enable()
        for name in added:
            del os.environ[name]
        for name in hidden:
            del sys.modules[name]
