"""Whole runs on a mouse as labs scan it: by fibres, by a camera, and by fibres on ten times the vertices.

With --beside, another checkout of fdotinv takes turns with this one. Each run has one thread.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import fdotinv as fi
from benchmarks.common.harness import Benchmark, public_data, say, skip
from benchmarks.common.processes import CACHE, measure, median, scratch, variant

RUNS = ("fibres", "camera", "fine")
_MERGED = {15: [11, 12, 13, 14, 20], 18: [16, 17]}  # so that the atlas has the seven regions of the cases


def fine_mesh() -> Path:
    """Mesh the same torso of Digimouse more finely, once."""
    path = CACHE / "torso.vtu"
    if not path.exists():
        say(f"Meshing {path}")
        CACHE.mkdir(parents=True, exist_ok=True)
        atlas = public_data("data/digimouse/labels.nii.gz")
        fi.mesh_image(atlas, size=0.412, crop={"y": (37, 69)}, merge=_MERGED, output=path)
    return path


def case_of(run: str, folder: Path) -> Path:
    if run == "camera":
        return public_data("cases/transport/through.toml")
    case = public_data("cases/mouse/all.toml")
    return variant(case, folder / "fine.toml", mesh=fine_mesh()) if run == "fine" else case


def findings(output: Path, truth: Path) -> dict[str, Any]:
    """Read the amounts over the true ones from a result's folder, which any release may have written."""
    summary = json.loads((output / "summary.json").read_text())
    listed, amounts = summary["inclusions"], []
    for lesion in json.loads(truth.read_text())["spheres"]:
        near = [one for one in listed if np.linalg.norm(np.subtract(one["centre"], lesion["centre"])) < 3]
        amounts.append(f"{near[0]['amount'] / lesion['amount']:.2f}" if near else "unseen")
    return {"amounts": ", ".join(amounts), "listed": len(listed), "converged": summary["converged"]}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="such as one of an earlier release")
    parser.add_argument("--repeats", type=int, default=3, help="of each run but the fine one (default: 3)")
    bench = Benchmark.from_command_line(__doc__, parser=parser)
    if bench.quick:
        skip("these cases have no small size.")
    options, rows = bench.options, []
    checkouts = [Path(__file__).parents[2], *filter(None, [options.beside])]
    with scratch() as name:
        for run in options.runs:
            case, costs = case_of(run, Path(name)), [[] for _ in checkouts]
            for _ in range(1 if run == "fine" else options.repeats):
                for k, checkout in enumerate(checkouts):
                    arguments = ["reconstruct", case, "-o", Path(name) / f"{run}-{k}", "--quiet"]
                    command = [sys.executable, "-P", "-m", "fdotinv", *arguments]
                    costs[k].append(measure(command, threads=1, PYTHONPATH=str(checkout)))
            for k, cost in enumerate(map(median, costs)):
                row = {"run": run, "checkout": "other" if k else "this", **cost.columns()}
                row["over the other's CPU"] = cost.cpu_seconds / median(costs[-1]).cpu_seconds
                truth = public_data(f"cases/{'transport' if run == 'camera' else 'mouse'}/truth.json")
                rows.append(row | findings(Path(name) / f"{run}-{k}", truth))
                say(str(rows[-1]))
    bench.table("mouse", rows, title="Whole processes on one thread")


if __name__ == "__main__":
    main()
