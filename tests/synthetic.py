"""Meshes and results made by hand, for tests of output that need no reconstruction."""

import itertools

import numpy as np

from fdotinv.geometry.arrays import MeshArrays
from fdotinv.result import Result


def box(sides, counts, *, corner=0.0, jitter=0.0, seed=0, **more):
    """A box cut into simplices of both orientations, with its vertices in a random order."""
    rng = np.random.default_rng(seed)
    counts = np.array(counts)
    indices = np.array(list(np.ndindex(*counts + 1)))
    inner = ((indices > 0) & (indices < counts)).all(axis=1, keepdims=True)
    points = (indices + inner * rng.uniform(-jitter, jitter, indices.shape)) / counts * sides + corner
    strides = np.cumprod([1, *(counts + 1)[:0:-1]])[::-1]
    firsts = np.flatnonzero((indices < counts).all(axis=1))[:, None]
    cells = np.vstack([firsts + np.cumsum([0, *steps]) for steps in itertools.permutations(strides)])
    order = rng.permutation(len(points))
    return MeshArrays(points[order], np.argsort(order)[cells], **more)


def balls(mesh, background, *inclusions):
    """Vertex values for a background and some ``(centre, radius, value)``."""
    values = np.full(len(mesh.points), float(background))
    for centre, radius, value in inclusions:
        values[np.linalg.norm(mesh.points - centre, axis=1) < radius] = value
    return values


def result_on(mesh, values, **changes):
    measured = np.linspace(1, 2, 12)
    ends = mesh.points[mesh.boundary_facets[:7, 0]]
    defaults = {
        "modality": "fdot",
        "units": dict.fromkeys(values, "1/mm"),
        "converged": True,
        "stop_reason": "the image settled",
        "misfit": 0.0101,
        "noise": 0.01,
        "history": [
            {"step": n, "iterations": 9, "misfit": 0.01, "penalty": 2.0, "change": 0.5**n, "seconds": 0.1}
            for n in range(1, 6)
        ],
        "settings": {"prior": {"type": "TotalVariation"}, "max_steps": 20},
        "timings": {"solve": 0.5},
        "readings": {
            "source": np.repeat(["S1", "S2", "S3"], 4),
            "detector": np.tile(np.arange(4), 3),
            "measured": measured,
            "predicted": measured + 0.01 * np.sin(40 * measured),
        },
        "markers": {"sources": ends[:3], "detectors": ends[3:]},
    }
    return Result(values=values, _arrays=mesh, **(defaults | changes))


def solid(**changes):
    """A box away from the origin, with a strong ball and a weak one."""
    mesh = box((40, 30, 20), (16, 12, 8), corner=(100, -50, 5))
    image = balls(mesh, 0, ((130, -40, 12.5), 6, 0.1), ((110, -30, 17.5), 5.5, 0.06))
    return result_on(mesh, {"yield": image}, **changes)


def flat(level=1.0, **changes):
    mesh = box((40, 30), (8, 6))
    return result_on(mesh, {"yield": balls(mesh, 0, ((15, 15), 8, level))}, **changes)


def series(levels=(1.0, 3.0, 2.0)):
    frames = [flat(level, time=2.5 * index) for index, level in enumerate(levels)]
    for frame, level in zip(frames, levels, strict=True):
        frame.readings["measured"] *= level
    return flat(levels[-1], frames=frames, readings=frames[-1].readings)
