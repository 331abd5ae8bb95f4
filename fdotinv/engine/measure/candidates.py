"""The inclusions and regions of an image, before any interval.

This takes whole images, so the first rank does it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...results.amounts import RegionOfInterest, labelled_regions, regions_of_interest
from ...results.from_image import Frames, stack_frames
from ...results.inclusions import vertex_volumes
from ..problem.problem import Problem
from ..solve.shapes.outlines import Outline
from .detection import detect_inclusions
from .intervals import Amount


@dataclass(frozen=True, eq=False)
class ImageStack:
    """Each field's ``rows``, one for each frame, with its background's level and the vertices' volumes.

    Only the frames in the mask ``sound`` are searched for inclusions.
    """

    rows: dict[str, np.ndarray]
    levels: dict[str, float]
    volumes: np.ndarray
    sound: np.ndarray

    @classmethod
    def of(cls, problem: Problem, frames: Frames, wild: Sequence[int] = ()) -> "ImageStack":
        """Stack the ``frames``, which are in the mesh file's order."""
        volumes, rows, levels = vertex_volumes(problem.model.domain.arrays), {}, {}
        for name in frames[-1]:
            rows[name], levels[name] = stack_frames(frames, name, volumes, problem.background_vertices)
        return cls(rows, levels, volumes, ~np.isin(range(len(frames)), wild))

    def clearest(self, among: Sequence[bool]) -> int:
        """Find the sound frame that departs most from the background."""
        departures = sum(
            np.abs(self.rows[name] - level) @ self.volumes / (abs(level) or 1.0)
            for name, level in self.levels.items()
        )
        return int(np.argmax(np.where(among, departures * self.sound, -1.0)))

    def amount(self, name: str, weights: np.ndarray) -> Amount:
        """Integrate a field with these weights, in each frame."""
        return Amount(name, weights, self.rows[name] @ weights)


@dataclass(frozen=True, eq=False)
class Candidates:
    """What may be listed, with the amounts that the image itself has there.

    Attributes:
        organs: For each of the mesh's labelled regions, the weights of an integral over it.
        clutter: For each field, how uneven its background is.
        dye_levels: The background of each field that is a dye, which organs may take up.
        images: Each field as it was searched.
        counts: How many candidates were detected in each field.
        inclusions: Each with the name of its field, in the order of the ``amounts``.
        regions: The labelled regions and then the user's: a label, a name, and each field's amount.
    """

    organs: list[np.ndarray]
    clutter: dict[str, float]
    dye_levels: dict[str, float]
    images: dict[str, np.ndarray]
    counts: dict[str, int]
    inclusions: list[tuple[str, RegionOfInterest]]
    amounts: list[Amount]
    regions: list[tuple[int | None, str, list[Amount]]]

    @classmethod
    def of(
        cls,
        problem: Problem,
        stack: ImageStack,
        named: Mapping[str, np.ndarray],
        outlines: Sequence[Outline] | None,
    ) -> "Candidates":
        """Detect the inclusions, unless the ``outlines`` of a fit of shapes take their place."""
        mesh, volumes = problem.model.domain.arrays, stack.volumes
        labelled, inclusions, clutter, images, counts = labelled_regions(mesh), [], {}, {}, {}
        organs = [weights for _, weights in labelled]
        for k, quantity in enumerate(problem.model.quantities):
            name = quantity.name
            images[name], detected, clutter[name] = detect_inclusions(
                mesh,
                volumes,
                organs,
                quantity,
                stack.rows[name][stack.sound],
                stack.levels[name],
                faint=problem.options.intervals,
            )
            if outlines is not None:
                detected = [outline.inclusion for outline in outlines if outline.field == k]
            counts[name] = len(detected)
            inclusions += [
                (name, roi)
                for roi in regions_of_interest(
                    mesh,
                    volumes,
                    images[name],
                    detected,
                    organs,
                    dye=quantity.nonnegative,
                    around=problem.background_vertices,
                )
                if outlines is not None or not quantity.nonnegative or roi.weights() @ images[name] > 0
            ]
        regions = [
            *((label, mesh.region_names.get(label, ""), weights) for label, weights in labelled),
            *((None, name, volumes * share) for name, share in named.items()),
        ]
        return cls(
            organs=organs,
            clutter=clutter,
            dye_levels={q.name: stack.levels[q.name] for q in problem.model.quantities if q.nonnegative},
            images=images,
            counts=counts,
            inclusions=inclusions,
            amounts=[stack.amount(name, roi.weights()) for name, roi in inclusions],
            regions=[
                (label, name, [stack.amount(field, w) for field in stack.rows]) for label, name, w in regions
            ],
        )

    def only(self, kept: np.ndarray, problem: Problem, stack: ImageStack) -> "Candidates":
        """Keep the inclusions with these indices.

        If a dye has rejected candidates, its regions of interest are grown anew with those as background.
        """
        mesh, inclusions = problem.model.domain.arrays, []
        for name, image in self.images.items():
            rois = [roi for field, roi in map(self.inclusions.__getitem__, kept) if field == name]
            if name in self.dye_levels and len(rois) < self.counts[name]:
                found, around = [roi.inclusion for roi in rois], problem.background_vertices
                rois = regions_of_interest(
                    mesh, stack.volumes, image, found, self.organs, dye=True, around=around
                )
            inclusions += [(name, roi) for roi in rois]
        amounts = [stack.amount(name, roi.weights()) for name, roi in inclusions]
        return replace(self, inclusions=inclusions, amounts=amounts)
