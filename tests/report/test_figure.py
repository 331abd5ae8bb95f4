import numpy as np
import pytest
from matplotlib import pyplot

from fdotinv import InputError
from tests.synthetic import flat, solid


@pytest.fixture(autouse=True)
def without_a_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def value_at(axes, u, v):
    (image,) = axes.images
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    assert image.origin == "lower"
    return image.get_array()[
        int((v - bottom) / (top - bottom) * rows), int((u - left) / (right - left) * columns)
    ]


def test_three_slices_pass_through_the_strongest_inclusion():
    figure = solid().plot()
    xy, xz, yz, bar = figure.axes
    assert [value_at(xy, 130, -40), value_at(xz, 130, 12.5), value_at(yz, -40, 12.5)] == pytest.approx(
        [0.1] * 3
    )
    assert value_at(xy, 130, -28) == 0
    assert (yz.get_xlabel(), yz.get_ylabel(), bar.get_ylabel()) == ("y (mm)", "z (mm)", "yield (1/mm)")
    outline = np.array(xy.collections[0].get_segments())
    assert np.linalg.norm(outline[:, 1] - outline[:, 0], axis=1).sum() == pytest.approx(2 * (40 + 30))


def test_the_point_and_the_field_can_be_chosen():
    result = solid()
    result.values["other"] = -result.values["yield"]
    figure = result.plot(field="other", at=(110, -30, 17.5))
    assert len(figure.axes) == 4 and value_at(figure.axes[0], 110, -30) == pytest.approx(-0.06)
    with pytest.raises(InputError, match="Did you mean 'yield'"):
        result.plot(field="yeild")
    for point in ((0, 0, 0), (110, -30)):
        with pytest.raises(InputError, match="must be a point in mm between"):
            result.plot(at=point)


def test_a_failed_fit_is_written_on_the_figure():
    figure = flat(converged=False).plot()
    figure.canvas.draw()
    assert figure.get_suptitle().startswith("Not converged") and value_at(figure.axes[0], 15, 15) == 1
