"""Whether the last outer step can be trusted, and what to tell the user if not."""

from __future__ import annotations

from ..solvers.inner import Step
from .inversion import Inversion

_REACHED = 1.25  # times the target


def judge(inversion: Inversion, step: Step, misfit: float) -> tuple[bool, list[str]]:
    """Whether the run converged, and the warnings."""
    warnings = []
    if step.stop_reason == "interrupted":
        warnings.append("The run was interrupted, and this is its last outer iterate. It has not converged.")
    elif step.stop_reason == "max_steps":
        warnings.append(
            f"The image still changed by {step.change:.1%} in the last of {inversion.options.max_steps} steps. "
            "Resume the run, or raise max_steps."
        )
    level = inversion.weighting.level
    if inversion.target is not None and step.residual > _REACHED * inversion.target:
        warnings.append(
            f"The noise level was not reached: the misfit is {misfit:.3g} for a stated noise of {level:.3g}, and "
            f"the weighted residual is {step.residual / (inversion.target or 1e-300):.3g} times its target. The "
            "readings are noisier than stated, or the optics, the optodes or the mesh do not match them. "
            "Leave the noise out to have it estimated."
        )
    converged = not warnings
    usable = inversion.model.usable
    if usable is not None and (lost := inversion.model.data_space.total(int((~usable).sum()))):
        warnings.append(
            f"{lost} of {inversion.model.count} readings were left out, because the model cannot predict them "
            "on this mesh. It is too coarse for these optics."
        )
    return converged, warnings
