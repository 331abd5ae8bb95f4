"""Where the time of ``fdotinv reconstruct`` goes. As a script: ``phases.py CASE OUTPUT``."""

from __future__ import annotations

import ctypes
import importlib
import json
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from fdotinv.fem import startup

# A phase is the time in these functions, less that in other phases which they call.
_FUNCTIONS = {
    "modalities.fdot.case:load": "reading and checking the case",
    "fem.domain:Domain.from_arrays": "Firedrake's mesh",
    "light.instruments.instrument:Instrument.profiles": "optode profiles",
    "fem.field_solver:FieldSolver.__init__": "assembly and factor, or multigrid's set-up",
    "fem.field_solver:FieldSolver.solve": "solving for fields",
    "modalities.fdot.model:Fluorescence.__init__": "rest of the model",
    "light.calibration.calibration:coarsened": "coarsening the mesh for the fit",
    "modalities.fdot.preparation:calibrate": "rest of the calibration",
    "fem.stored_fields:FieldProducts.table": "products with A",
    "fem.stored_fields:FieldProducts.density": "products with A transposed",
    "priors.form:StiffnessForm.__init__": "prior's form",
    "priors.regulariser:MeshRegulariser.__call__": "prior's matrix",
    "priors.regulariser:MeshRegulariser.solve": "V-cycles and their set-up",
    "reconstruction:reconstruct": "rest of the iterations",
    "engine.pipeline:measure": "rest of the amounts and intervals",
    "result:Result.save": "result files and report",
}
_FILE = "phases-{rank}.json"
WORKING = "CPU outside waiting (s)"


class _Clock:
    def __init__(self) -> None:
        self.rows: dict[str, dict[str, Any]] = {}
        self._inner = [[0.0] * len(self._COLUMNS)]
        self._waited = getattr(ctypes.CDLL(None), "seconds_waited", ctypes.CFUNCTYPE(ctypes.c_double)(float))
        self._waited.restype = ctypes.c_double  # from waiting.c, if that is loaded

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        before = self._read()
        self._inner.append([0.0] * len(self._COLUMNS))
        try:
            yield
        finally:
            row, inner = self.rows.setdefault(name, {"phase": name, "calls": 0}), self._inner.pop()
            row["calls"] += 1
            for k, (column, now) in enumerate(zip(self._COLUMNS, self._read(), strict=True)):
                row[column] = row.get(column, 0.0) + now - before[k] - inner[k]
                self._inner[-1][k] += now - before[k]

    _COLUMNS = ("wall (s)", "CPU (s)", WORKING, "rise of the peak (GB)")

    def _read(self) -> tuple[float, ...]:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return time.perf_counter(), time.process_time(), time.process_time() - self._waited(), peak / 1e9


def reconstruct_by_phase(case: Path, output: Path) -> None:
    """Run the command in this process, and leave its phases in ``output``."""
    clock = _Clock()
    with ExitStack() as patches:
        with clock.phase("imports"):
            from fdotinv import cli
            from fdotinv.runtime import parallel

            for place, name in _FUNCTIONS.items():
                module, _, path = place.partition(":")
                owner: Any = importlib.import_module(f"fdotinv.{module}")
                *classes, function = path.split(".")
                owner = getattr(owner, classes[0]) if classes else owner
                timed = clock.phase(name)(getattr(owner, function))
                patches.enter_context(mock.patch.object(owner, function, timed))
        with clock.phase("other"):
            status = cli.main(["reconstruct", str(case), "-o", str(output), "--quiet"])
    if status:
        raise SystemExit(status)
    order = ["imports", *_FUNCTIONS.values(), "other"]
    rows = [clock.rows[name] for name in order if name in clock.rows]
    (output / _FILE.format(rank=parallel.world().rank)).write_text(json.dumps(rows))


def phases_in(output: Path, rank: int = 0) -> list[dict[str, Any]]:
    return json.loads((output / _FILE.format(rank=rank)).read_text())


if __name__ == "__main__":
    paths = [Path(argument) for argument in sys.argv[1:]]
    del sys.argv[1:]  # PETSc would read them as its own options
    startup.skip_optional_imports()  # as the command does
    reconstruct_by_phase(*paths)
