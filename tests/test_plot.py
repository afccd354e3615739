import importlib
import math
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy.spatial.transform import Rotation

from torchsde_son import plot

pyplot.switch_backend("agg")

TS = np.linspace(0, 2, 5)
RS = Rotation.from_rotvec(TS[:, None] * [0, 0, 1]).as_matrix()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(ax):
    """The points of the first line, without the breaks between its paths."""
    points = ax.lines[0].get_xydata()
    return points[~np.isnan(points).any(-1)]


def test_paths_follow_the_columns():
    ax = plot.paths(RS)
    (line,) = [line for line in ax.lines if line.get_label() == "x axis"]
    assert np.allclose(np.array(line.get_data_3d())[:, :-1], [np.cos(TS), np.sin(TS), 0 * TS])
    ax.figure.canvas.draw()


def test_cloud_shows_the_z_axis_and_the_twist():
    R = Rotation.from_euler("YZ", [[0, 0], [0, -2.0], [math.pi / 2, 1], [math.pi, 0]]).as_matrix()
    ax = plot.cloud(R)
    marks = {text.get_text(): text.get_position() for text in ax.texts}
    assert np.allclose(ax.collections[0].get_offsets(), [marks[k] for k in ("z", "z", "x", "−z")])
    assert np.allclose(ax.collections[0].get_array()[:2], [0, -2.0])
    assert plot.cloud(R.reshape(4, 9), ax, color="black", label="data") is ax
    assert [text.get_text() for text in ax.get_legend().texts] == ["data"]
    ax.figure.canvas.draw()


def test_empty_plain_axes_are_replaced_and_used_ones_refused():
    figure, (left, right) = pyplot.subplots(1, 2)
    left.set_title("data")
    ax = plot.cloud(RS, left)
    assert (ax.figure, ax.name, ax.get_title()) == (figure, "mollweide", "data")
    with pytest.raises(ValueError, match="projection='3d'"):
        plot.paths(RS, plot.angle(TS, RS, right))


@pytest.mark.parametrize("batch", [1, 3, 9])
@pytest.mark.parametrize("flat", [False, True])
def test_angle_takes_what_the_solvers_return(batch, flat):
    Rs = torch.tensor(RS, requires_grad=True)[:, None].expand(-1, batch, 3, 3)
    ax = plot.angle(torch.tensor(TS), Rs.flatten(-2) if flat else Rs, lw=2)
    assert np.allclose(drawn(ax), np.tile(TS, batch)[:, None])


def test_angle_of_two_planes():
    Rs = np.stack([np.kron(np.eye(2), R[:2, :2]) for R in RS])
    assert np.allclose(drawn(plot.angle(TS, Rs))[:, 1], math.sqrt(2) * TS)


def test_defect_over_unix_time():
    ax = plot.defect(list(1.7e9 + TS), np.sqrt(1 + TS)[:, None, None] * RS)
    assert np.allclose(drawn(ax), TS[1:, None] * [1, math.sqrt(3)])
    assert ax.get_yscale() == "log"
    assert "1700000000" in ax.get_xlabel()


def test_defect_of_exact_rotations_draws_without_a_warning():
    plot.defect(TS, np.tile(np.eye(3), (5, 1, 1))).figure.canvas.draw()


def test_nan_leaves_a_gap():
    Rs = RS.copy()
    Rs[2] = np.nan
    assert np.allclose(drawn(plot.angle(TS, Rs))[:, 1], np.delete(TS, 2))
    for ax in (plot.paths(Rs), plot.cloud(Rs), plot.defect(TS, Rs)):
        ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.paths(np.zeros((5, 4, 4))), ValueError, r"`Rs`.*\(5, 4, 4\)"),
        (lambda: plot.paths(RS[0]), ValueError, r"\(T, ..., 3, 3\)"),
        (lambda: plot.paths(RS[:0]), ValueError, "at least one time"),
        (lambda: plot.cloud(-RS), ValueError, "`R`.*reflection"),
        (lambda: plot.cloud("R"), TypeError, "`R`.*str"),
        (lambda: plot.angle(TS[1:], RS), ValueError, r"`ts` must have shape \(5,\)"),
        (lambda: plot.angle(TS, 2 * RS), ValueError, "`Rs` must hold rotations"),
        (lambda: plot.defect(TS, RS, ax=[]), TypeError, "`ax`.*list"),
    ],
)
def test_clear_errors(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not pyplot.get_fignums()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "torchsde_son.plot")
    with pytest.raises(ImportError, match=r"torchsde-son\[plot\]"):
        importlib.import_module("torchsde_son.plot")
