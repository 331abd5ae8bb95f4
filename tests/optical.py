"""A small disc seen with modulated light."""

import numpy as np
from scipy.spatial import Delaunay

import fdotinv as fi
from fdotinv.geometry.arrays import MeshArrays
from fdotinv.geometry.layouts import rings

RADIUS = 15
ABSORBER, SCATTERER = np.array([6, 4]), np.array([-6, -4])


def disc(circles):
    points = np.vstack([[0, 0], *(rings(RADIUS * k / circles, 6 * k) for k in range(1, circles + 1))])
    return MeshArrays(points, Delaunay(points).simplices)


def ring_model(mesh, count=12, **changes):
    settings = {
        "sources": fi.Optodes(rings(RADIUS, count), width=1.5),
        "detectors": fi.Optodes(rings(RADIUS, count, start_angle=180 / count), width=1.5),
        "optics": fi.Tissue(mua=0.01, musp=1.0),
        "frequency": 200,
    }
    return fi.DiffuseOptics(mesh, **settings | changes)


def near(points, centre, radius=4):
    return np.linalg.norm(points - centre, axis=1) < radius


PHANTOM = {
    "mua": lambda points: np.where(near(points, ABSORBER), 0.03, 0.012),
    "musp": lambda points: np.where(near(points, SCATTERER), 2.0, 1.1),
}


def noisy(readings, amplitude, phase):
    deviations = np.repeat([amplitude, phase], len(readings) // 2)
    return readings + deviations * np.random.default_rng(0).standard_normal(len(readings))


def contrast_error(values, points, name):
    """1 for the true background alone, and 0 for the phantom."""
    truth = PHANTOM[name](points)
    return np.linalg.norm(values - truth) / np.linalg.norm(truth - truth.min())
