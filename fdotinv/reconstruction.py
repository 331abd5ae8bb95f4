"""The one entry to the engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .engine import options as known
from .engine.interruption import Interrupted
from .engine.inversion import Inversion, regulariser_for
from .engine.progress import Progress
from .engine.run import run
from .errors import InputError
from .noise import Noise
from .physics.model import Model
from .priors.penalties import Prior
from .result import Result


def reconstruct(
    model: Model,
    data: Any,
    *,
    noise: float | Noise | None = None,
    prior: Prior | str | Mapping[str, Any] | None = None,
    method: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    eta: float | None = None,
    damping: float | None = None,
    beta: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_steps: int | None = None,
    priorconditioner: str | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    levels: int | Sequence[Any] | None = None,
    strategy: str | None = None,
    corner: str | None = None,
    optimiser: str | None = None,
    start: Any = None,
    times: Sequence[float] | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    progress: bool = True,
) -> Result:
    """Find the image that explains ``data`` to its noise level with the least penalty."""
    arguments = locals()
    options = known.Options.of({key: arguments[key] for key in known.KEYS}, model.defaults)
    frames = _frames(model, data)
    if noise is not None and not isinstance(noise, Noise):
        noise = Noise(relative=noise)
    series = frames.ndim == 2
    stamps = np.arange(1.0, len(frames) + 1) if times is None else np.asarray(times, dtype=float)
    if series and stamps.shape != (len(frames),):
        raise InputError(f"There are {stamps.size} times for {len(frames)} frames.")

    display = Progress(shown=progress and model.domain.comm.rank == 0)
    regulariser = regulariser_for(model, options)
    history = list(start.history) if isinstance(start, Result) and not series else []
    results: list[Result] = []

    def observe(record: dict[str, Any]) -> Any:
        display.step(record, f"frame {len(results) + 1}/{len(frames)}  " if series else "")
        return callback and callback(record)

    try:
        for readings in np.atleast_2d(frames):
            earlier = results[-1] if results else start
            image = earlier.values if isinstance(earlier, Result) else earlier
            inversion = Inversion(
                model,
                model.scatter_data(model.conditioned(readings)),
                _frame_noise(noise, len(results)),
                options,
                start=None if image is None else model.parameters(image),
                regulariser=regulariser,
            )
            results.append(run(inversion, observe, [] if series else history))
    except Interrupted as interruption:
        display.close([])
        if series and (done := results + [interruption.result] * (interruption.result is not None)):
            interruption.result = replace(_series(done, stamps), converged=False, stop_reason="interrupted")
        raise
    result = _series(results, stamps) if series else results[0]
    display.close(result.warnings)
    return result


def _frames(model: Model, data: Any) -> np.ndarray:
    if np.iscomplexobj(data):
        data = model.from_complex(np.asarray(data))
    frames = np.asarray(data, dtype=float)
    if frames.size == model.count:
        frames = frames.ravel()
    elif frames.ndim > 1 and frames.size == len(frames) * model.count:
        frames = frames.reshape(len(frames), model.count)
    else:
        raise InputError(
            f"The model predicts {model.count} readings, but the data have shape {frames.shape}."
        )
    for number, readings in enumerate(np.atleast_2d(frames), 1):
        if not np.any(readings[np.isfinite(readings)]):
            where = f" of frame {number}" if frames.ndim == 2 else ""
            raise InputError(
                f"All the readings{where} are zero or missing, so there is nothing to reconstruct."
            )
    return frames


def _frame_noise(noise: Noise | None, frame: int) -> Noise | None:
    if noise is None or np.ndim(noise.absolute) < 2:
        return noise
    return replace(noise, absolute=np.asarray(noise.absolute)[frame])


def _series(frames: list[Any], times: np.ndarray) -> Result:
    for frame, time in zip(frames, times, strict=False):
        frame.time = float(time)
    return replace(
        frames[-1],
        frames=frames,
        time=None,
        converged=all(frame.converged for frame in frames),
        warnings=[f"Frame {k}: {text}" for k, frame in enumerate(frames, 1) for text in frame.warnings],
        timings={"iterations": sum(frame.timings.get("iterations", 0.0) for frame in frames)},
    )
