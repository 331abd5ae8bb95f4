"""The reference cylinder on meshes of about 26,000 and 260,000 vertices, and with --million a million.

All are given the same readings. The meshes are kept in the user's cache, and making them is not timed.
With --each-rank, one mesh is run on 1, 2, 4 and 8 ranks, however few the cores, for each rank's own costs.
"""

from __future__ import annotations

import argparse
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common.harness import Benchmark, say
from benchmarks.common.phantom_suite import REFERENCE
from benchmarks.common.processes import CACHE, launcher, measure, outcome, scratch, variant
from benchmarks.common.reference import reference_case
from benchmarks.performance.phases import WORKING, phases_in, reconstruct_by_phase
from fdotinv.errors import require
from fdotinv.geometry import shapes
from fdotinv.io.atomic import replacing

SIZES = {"26k": 1.4, "100k": 0.88, "260k": 0.63, "million": 0.396}  # of a cell's edge, in mm
QUICK_SIZES = {"coarse": 9.0, "finer": 7.0}
_HXT = 10  # Gmsh's fastest algorithm for tetrahedra


def cylinder_file(size: float, folder: Path) -> Path:
    path = folder / f"cylinder-{size:g}.npz"
    if not path.exists():
        say(f"Meshing {path}")
        gmsh = require("gmsh", "Meshing the cylinder")
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.Algorithm3D", _HXT)
            arrays = shapes.cylinder(25, 50, size)
        finally:
            gmsh.finalize()
        with replacing(path) as temporary:
            np.savez(temporary, node=arrays.points, elem=arrays.cells.astype(np.int32))
    return path


def case_on(mesh: Path, reference: Path, target: Path, *, guessed: bool = False) -> Path:
    """Put the reference case on this mesh. If its absorption is ``guessed``, the optics have to be fitted."""
    case = variant(reference, target, mesh=mesh)
    if guessed:
        case.write_text(case.read_text().replace("mua = 0.05", "mua = 0.035"))
    return case


def each_rank(bench: Benchmark) -> None:
    """The imports are what the bare interpreter costs, and are left out. This needs Open MPI on Linux."""
    options, rows, phases = bench.options, [], {}
    with scratch() as name:
        folder = Path(name)
        library, output = folder / "waiting.so", folder / "out"
        subprocess.run(
            ["mpicc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("waiting.c"), "-ldl"],
            check=True,
        )
        mesh = cylinder_file(SIZES[options.each_rank], CACHE)
        case = case_on(mesh, reference_case(folder / "case"), folder / "case.toml", guessed=options.guessed)
        case.write_text(
            case.read_text() + (f"[solver]\nmax_steps = {options.steps}\n" if options.steps else "")
        )
        for count in options.counts:
            mpirun = launcher(count, "--oversubscribe", "--bind-to", "none", "-x", f"LD_PRELOAD={library}")
            measure(
                [*mpirun, Path(__file__).with_name("phases.py"), case, output],
                threads=1,
                OMPI_MCA_mpi_yield_when_idle="0",
            )
            for rank in range(count):
                _, *own = phases_in(output, rank)
                row = {"ranks": count, "rank": rank, **outcome(output, REFERENCE)}
                rows.append(row)
                for column, of in (("peak (GB)", "rise of the peak (GB)"), (WORKING, WORKING)):
                    row[column] = sum(phase[of] for phase in own)
                    row[f"{column.split()[0]}, over the first row's"] = row[column] / rows[0][column]
                say(str(row))
                for phase in own if rank in (0, count - 1) else ():
                    phases.setdefault(phase["phase"], {"phase": phase["phase"]}).update(
                        {
                            f"{rank} of {count} (s)": phase[WORKING],
                            f"{rank} of {count} (GB)": phase["rise of the peak (GB)"],
                        }
                    )
        title = f"{len(np.load(mesh)['node']):,} vertices"
    bench.table("scaling-ranks", rows, title=f"Each rank beyond its imports, on {title}")
    bench.table("scaling-rank-phases", list(phases.values()), title="The first and the last rank by phase")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--million", action="store_true", help="add a million vertices")
    parser.add_argument("--only", nargs="+", choices=SIZES, help="just these sizes")
    parser.add_argument("--ranks", type=int, default=1, help="run each case under mpirun")
    parser.add_argument("--memory", metavar="GB", default="", help="let the runs count on only so much")
    parser.add_argument("--each-rank", choices=SIZES, help="each rank's memory and CPU time on this mesh")
    parser.add_argument("--counts", nargs="+", type=int, default=[1, 2, 4, 8], help="of ranks, for that")
    parser.add_argument("--steps", type=int, help="end that after so many outer steps")
    parser.add_argument("--guessed", action="store_true", help="and let it fit the optics")
    bench = Benchmark.from_command_line(__doc__, parser=parser)
    options = bench.options
    if options.each_rank:
        return each_rank(bench)
    names = options.only or ["26k", "260k", "million"][: 2 + options.million]
    sizes = QUICK_SIZES if bench.quick else {name: SIZES[name] for name in names}
    rows: list[dict[str, Any]] = []
    phases: dict[str, dict[str, Any]] = {}
    with scratch() as name:
        folder = Path(name)
        reference, output = reference_case(folder / "case", quick=bench.quick), folder / "out"

        def run(case: Path) -> dict[str, Any]:
            if bench.quick:
                reconstruct_by_phase(case, output)
                return {"wall (s)": sum(phase["wall (s)"] for phase in phases_in(output))}
            command = [*launcher(options.ranks), Path(__file__).with_name("phases.py"), case, output]
            return measure(command, FDOTINV_MEMORY_GB=options.memory).columns()

        if not bench.quick:
            run(reference)  # to fill the compile cache
        for label, size in sizes.items():
            mesh = cylinder_file(size, folder if bench.quick else CACHE)
            cost = run(case_on(mesh, reference, folder / "case.toml"))
            rows.append({"vertices": len(np.load(mesh)["node"]), **cost, **outcome(output, REFERENCE)})
            for column, ratio in (("vertices", "size"), ("wall (s)", "time"), ("peak (GB)", "memory")):
                if column in rows[0]:
                    rows[-1][f"times the {ratio}"] = rows[-1][column] / rows[0][column]
            for phase in phases_in(output):
                row = phases.setdefault(phase["phase"], {"phase": phase["phase"]})
                row |= {f"{label} (s)": phase["wall (s)"], f"{label} (GB)": phase["rise of the peak (GB)"]}
            say(f"{rows[-1]['vertices']} vertices took {cost['wall (s)']:.1f} s.")
    bench.table("scaling", rows, title="Whole processes on finer meshes")
    bench.table(
        "scaling-phases", list(phases.values()), title="Wall time, and rise of the peak memory, by phase"
    )


if __name__ == "__main__":
    main()
