"""Express each amount as weights on the vertices, so that it is a linear functional of the image."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.neighbours import point_tree
from .inclusions import Inclusion, vertex_volumes, weighted_median

FILLED = 0.4  # of an organ's volume, and so one of a pair: inclusions that take up more fill it

_LEVELLED = 0.01  # of an inclusion's contrast: the fall from one shell to the next at which its ROI ends
_WIDEST = 1.5  # radii, beyond which even a Gaussian's tail holds under 4%


@dataclass(frozen=True, eq=False)
class RegionOfInterest:
    """A region of interest (ROI) holds an inclusion with its blurred tail, and knows the local background.

    Attributes:
        inside: Each vertex's volume within the ROI.
        backgrounds: For each labelled region that the ROI touches, each vertex's share in it, and the weights
            whose dot product with the image is that region's background.
        depleted: Each vertex's volume within a surround whose dye the image has drawn into the ROI.
    """

    inclusion: Inclusion
    inside: np.ndarray
    backgrounds: list[tuple[np.ndarray, np.ndarray]]
    depleted: np.ndarray | float = 0.0

    def excess(self, image: np.ndarray) -> np.ndarray:
        """Return the background-subtracted image within the ROI, where it has the inclusion's sign."""
        above = image - sum(share * (around @ image) for share, around in self.backgrounds)
        return above * (self.inside > 0) * (self.inclusion.sign * above > 0)

    def weights(self) -> np.ndarray:
        """Return the ``w`` for which ``w @ image`` integrates ``image - background`` over the ROI, and over
        any ``depleted`` surround.
        """
        volumes = self.inside + self.depleted
        return np.sum(
            [volumes * share - volumes @ share * around for share, around in self.backgrounds], axis=0
        )


def radius(volume: float, dimension: int) -> float:
    """Return the radius of the ball, or in 2D the disc, that has this volume."""
    return (volume / (math.pi if dimension == 2 else 4 / 3 * math.pi)) ** (1 / dimension)


def regions_of_interest(
    mesh: MeshArrays,
    volumes: np.ndarray,
    values: np.ndarray,
    inclusions: Sequence[Inclusion],
    organs: Sequence[np.ndarray],
    *,
    dye: bool = False,
    around: np.ndarray | slice = slice(None),
) -> list[RegionOfInterest]:
    """Grow a region of interest round each inclusion, and choose where its background is measured.

    Each grows by shells one cell thick until their mean levels off, and the next two shells are its
    surround. A vertex belongs only to the nearest inclusion, so that none is counted twice. If ``around``
    lists vertices, they are every inclusion's surround. ``organs`` has the weights of each labelled region.

    The image of a ``dye`` draws some of the surround's into an inclusion, since the readings fix only their
    sum. So its background is never taken to be lower than that of the whole organ, and what the surround
    lacks of that background is taken off the amount. The readings also fix the centroid of all that dye
    better than the place of its peak, so that becomes the inclusion's centre.
    """
    if not inclusions:
        return []
    widths, reaches, distances = [], [], []
    for inclusion in inclusions:
        widths.append(float(np.mean(mesh.vertex_spacings[inclusion.vertices])))
        reaches.append(_WIDEST * radius(inclusion.volume, mesh.dimension) + widths[-1])
        tree = point_tree(mesh.points[inclusion.vertices])
        distances.append(tree.query(mesh.points, distance_upper_bound=reaches[-1] + 3 * widths[-1])[0])
    nearest = np.argmin(distances, axis=0)
    insides, surrounds = [], []
    for k, (reach, width) in enumerate(zip(reaches, widths, strict=True)):
        nearby = volumes * (nearest == k) * np.isfinite(distances[k])
        shell = np.ceil(np.where(nearby > 0, distances[k], 0) / width).astype(int)
        sizes = np.bincount(shell, nearby)
        last = min(int(reach / width), len(sizes) - 1)
        means = np.bincount(shell, nearby * values) / sizes.clip(1e-300)
        falls = -np.diff(means) / (means[0] - means[sizes > 0][-1] or 1.0)
        last = next((j for j in range(1, min(last, len(falls))) if falls[j] < _LEVELLED), last)
        insides.append(nearby * (shell <= last))
        local = (shell > last) & (shell <= last + 2) & (nearby > 0)
        surrounds.append(local if isinstance(around, slice) else np.isin(np.arange(len(local)), around))
    outside = volumes * ~np.any(insides, axis=0)
    cores = volumes * np.isin(np.arange(len(volumes)), np.concatenate([one.vertices for one in inclusions]))
    shares = [weights / volumes.clip(1e-300) for weights in organs] or [np.ones(len(volumes))]

    def backgrounds(inside: np.ndarray, surround: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each organ that the ROI touches, with the weights that give its background.

        That is measured in the organ's part of the surround, or else anywhere in the organ. An organ that
        the inclusions fill takes the background of its neighbours.
        """
        fallback = next(filter(np.any, (volumes * surround, outside)), volumes)
        for share in filter(inside.dot, shares):
            organ = outside * (share > 0.5)
            large_enough = (
                part
                for part in (organ * surround, organ)
                if part.sum() > inside @ share / 4 * isinstance(around, slice)
            )
            last_resort = (
                (volumes - cores) * share if organs and cores @ share < FILLED * volumes @ share else fallback
            )
            candidates = [_trimmed_mean_weights(values, part) for part in list(large_enough) or [last_resort]]
            yield share, max(candidates, key=values.dot) if dye else candidates[0]

    def region(inclusion: Inclusion, inside: np.ndarray, surround: np.ndarray) -> RegionOfInterest:
        roi = RegionOfInterest(inclusion, inside, list(backgrounds(inside, surround)))
        wider = replace(roi, depleted=dye * volumes * surround)
        roi = min(roi, wider, key=lambda candidate: candidate.weights() @ values)
        excess = volumes * roi.excess(values)
        centre = excess @ mesh.points / excess.sum() if dye and excess.any() else inclusion.centre
        return replace(roi, inclusion=replace(inclusion, centre=centre))

    return list(map(region, inclusions, insides, surrounds))


def _trimmed_mean_weights(values: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return the weights of the mean over the half of the volume whose values lie nearest the median."""
    support = np.flatnonzero(volumes)
    deviations = np.abs(values - weighted_median(values[support], volumes[support]))
    kept = volumes * (deviations <= weighted_median(deviations[support], volumes[support]))
    return kept / kept.sum()


def labelled_regions(mesh: MeshArrays) -> list[tuple[int, np.ndarray]]:
    """Return each region's label, with the weights of an integral over that region."""
    if mesh.cell_regions is None:
        volumes = vertex_volumes(mesh)
        return [(label, volumes * (mesh.vertex_regions == label)) for label in mesh.region_labels]
    corners, regions = mesh.dimension + 1, []
    for label in mesh.region_labels:
        in_region = mesh.cell_regions == label
        shares = np.repeat(mesh.cell_volumes[in_region] / corners, corners)
        regions.append((label, np.bincount(mesh.cells[in_region].ravel(), shares, len(mesh.points))))
    return regions
