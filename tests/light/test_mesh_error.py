import numpy as np

import fdotinv as fi
from fdotinv.fem.backend import fd
from fdotinv.fem.domain import Domain
from fdotinv.light.transport.diffusion import escape_coefficient
from fdotinv.light.transport.mesh_error import quadratic_exitance
from tests.synthetic import box

MUA, MUSP, WIDTH = 0.05, 1.0, 1.5


def test_the_estimate_is_most_of_the_gap_to_a_direct_solve_with_quadratic_elements():
    domain = Domain.from_arrays(box([12] * 3, [10] * 3, jitter=0.2))
    source, *detectors = np.array([[0, 5, 6], [12, 6, 6], [5, 0, 7], [9, 12, 4], [12, 2, 8.0]])
    fields = fi.Fluorescence(
        domain,
        sources=fi.Optodes([source], width=WIDTH),
        detectors=fi.Optodes(detectors, width=WIDTH),
        excitation=fi.Tissue(mua=MUA, musp=MUSP),
    ).excitation

    space, escape = fd.FunctionSpace(domain.mesh, "CG", 2), float(escape_coefficient(1.4))
    u, v, light, skin = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space), fd.ds(degree=8)
    centre = fd.Constant(source)
    offset = fd.SpatialCoordinate(domain.mesh) - centre
    profile = fd.exp(-fd.inner(offset, offset) / (2 * WIDTH**2))
    inside = fd.inner(fd.grad(u), fd.grad(v)) / (3 * (MUA + MUSP)) + MUA * u * v
    fd.solve(inside * fd.dx + escape * u * v * fd.ds == profile * v * skin, light)
    power, exact = fd.assemble(profile * skin), []
    for place in detectors:
        centre.assign(place)
        exact.append(escape**2 * fd.assemble(profile * light * skin) / fd.assemble(profile * skin) / power)

    double, single = (
        fields.readout.read(quadratic_exitance(fields, fields.instrument, dtype))
        for dtype in (float, np.float32)
    )
    gap, left = (np.linalg.norm(np.log(readings / exact)) for readings in (fields.readings, double))
    assert gap > 0.02 and left < gap / 4
    np.testing.assert_allclose(single, double, rtol=1e-5)
