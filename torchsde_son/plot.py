"""Pictures of paths and samples on SO(n). They need matplotlib: `pip install torchsde-son[plot]`.

Every function takes tensors or arrays, as matrices `(..., n, n)` or in torchsde's flat layout
`(..., n*n)`, draws on `ax` or else on a new figure, and returns the axes. Samples with a NaN leave
a gap. Further keywords, such as `color` and `label`, go to matplotlib.
"""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ._common.arrays import as_array
from ._geometry import rounding
from ._geometry.algebra import hat, vee
from ._geometry.logarithm import log

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.colors import Colormap, ListedColormap
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke
except ImportError as error:
    raise ImportError(
        "`torchsde_son.plot` needs matplotlib. Install it with `pip install 'torchsde-son[plot]'`."
    ) from error

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

__all__ = ["angle", "cloud", "defect", "paths"]

_Numbers: TypeAlias = Tensor | ArrayLike
_Style: TypeAlias = Any  # the value of one of matplotlib's keywords

_AXIS_COLOURS = {"x": "#d1495b", "y": "#2a9d8f", "z": "#30638e"}
_GUIDE_COLOUR = "#c5cad3"
_UNIX_TIME = 1e8  # In seconds, 1973: no simulation starts this late.
# Symmetric laws have modes on the coordinate axes. This tilt keeps all six off the map's rim.
_MAP_TILT = torch.matrix_exp(hat(torch.tensor([-1.0, -1.0, 0.0], dtype=torch.float64))).numpy()


def paths(Rs: _Numbers, ax: Axes | None = None, **style: _Style) -> Axes:
    """Draw the paths that the three axes of a frame, the columns of `R`, trace on the unit sphere.

    Args:
        Rs: Paths in SO(3), `(T, ..., 3, 3)` or `(T, batch, 9)`, or of one or two columns,
            `(T, ..., 3, p)`. A dot marks where each ends.
        ax: Axes made with `projection="3d"`.
    """
    given = _float64("Rs", Rs)
    if given.ndim > 2 and len(given) > 0 and given.shape[-2:] in ((3, 1), (3, 2)):
        R = _with_one_batch_axis(given).numpy()
    else:
        R = _paths(given, n=3).numpy()
    space = _axes(ax, "3d")
    if not space.has_data():
        _draw_sphere(space)
    for column, name in enumerate("xyz"[: R.shape[-1]]):
        tips = R[..., column]
        label = f"{name} axis" if R.shape[-1] > 1 else None
        line_style = {"color": _AXIS_COLOURS[name], "label": label, "alpha": _opacity(R.shape[1])}
        (line,) = space.plot(*_end_to_end(tips).T, **_styled(line_style, style))
        space.plot(*tips[-1].T, "o", color=line.get_color(), markersize=4.5, mec="white", mew=0.6)
    if space.get_legend_handles_labels()[0]:
        _legend(space, loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=3)
    return space


def cloud(R: _Numbers, ax: Axes | None = None, **style: _Style) -> Axes:
    """Draw rotations as dots on a map: the place is where the z axis points, the hue is the twist.

    The twist is the turn about the z axis that remains after the shortest tilt from the map's
    centre to that place. The map keeps areas, so uniform rotations cover it evenly in all hues, and
    a mode is a patch of one hue. The identity is at the mark `z`, with no twist. Draw two clouds
    side by side, or overlay them with `color=` and `label=`.

    Args:
        R: Rotations in SO(3), `(..., 3, 3)` or `(..., 9)`.
        ax: Axes made with `projection="mollweide"`. Plain axes are replaced by such.
    """
    rotations = _matrices("R", R, n=3).reshape(-1, 3, 3)
    rounding.check_rotations("R", rotations)
    M = _MAP_TILT @ rotations.numpy()
    twist = np.arctan2(M[:, 1, 0] - M[:, 0, 1], M[:, 0, 0] + M[:, 1, 1])

    ax = _axes(ax, "mollweide")
    if not ax.has_data():
        _draw_map(ax)
    dots: dict[str, _Style] = {
        "s": np.clip(12000 / max(len(M), 1), 2, 12),
        "alpha": 0.8,
        "linewidths": 0,
    }
    if "c" not in style and "color" not in style:
        dots |= {"c": twist, "cmap": _twist_colours(), "vmin": -math.pi, "vmax": math.pi}
        _draw_twist_key(ax, (dots | style)["cmap"])
    ax.scatter(*_on_map(M[..., 2].T), **(dots | style))
    if "label" in style:
        _legend(ax, loc="center", bbox_to_anchor=(0.97, 0.97), handletextpad=0, markerscale=2)
    return ax


def angle(ts: _Numbers, Rs: _Numbers, ax: Axes | None = None, **style: _Style) -> Axes:
    """Draw the angle `|vee(log(R))|` from the identity over time, one line a path.

    For n > 3 that is the root of the summed squares of the angles in all planes. For the angle from
    the start, pass `Rs[0].mT @ Rs`.

    Args:
        ts: Times, `(T,)`. Unix time stamps are shown from the first one on.
        Rs: Paths in SO(n), `(T, ..., n, n)` or `(T, batch, n*n)`.
    """
    R = _paths(Rs)
    rounding.check_rotations("Rs", R)
    return _over_time(ts, vee(log(R)).norm(dim=-1), "angle (rad)", ax, style)


def defect(ts: _Numbers, Rs: _Numbers, ax: Axes | None = None, **style: _Style) -> Axes:
    """Draw the distance `|R^T R - I|_F` from the group over time, on a logarithmic scale.

    An exact zero leaves a gap.

    Args:
        ts: Times, `(T,)`. Unix time stamps are shown from the first one on.
        Rs: Paths of any matrices, `(T, ..., n, n)` or `(T, batch, n*n)`.
    """
    defects = rounding.defect(_paths(Rs))
    defects[defects == 0] = math.nan
    ax = _over_time(ts, defects, r"$\|R^\top R - I\|_F$", ax, style)
    if defects.isnan().all() and len(ax.lines) == 1:  # A logarithmic scale needs some range.
        ax.update_datalim([(0, 1e-16), (0, 1)], updatex=False)
    ax.set_yscale("log")
    return ax


def _float64(name: str, values: _Numbers) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    try:
        return torch.from_numpy(as_array(values).astype(np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be a tensor or an array of numbers, but is a {type(values).__name__}."
        ) from error


def _matrices(name: str, values: _Numbers, n: int | None = None, time_axes: int = 0) -> Tensor:
    """`values` as `(..., n, n)`, from matrices or flat rows."""
    R = _float64(name, values)
    square = False
    flat = False
    if R.ndim > time_axes:
        width = R.shape[-1]
        side = math.isqrt(width)
        square = R.ndim > time_axes + 1 and R.shape[-2] == width >= 2 and n in (None, width)
        flat = side**2 == width >= 4 and n in (None, side)
    if not (square or flat):
        raise ValueError(_wrong_shape(name, R, n, time_axes))
    if not flat:
        return R
    unflattened = R.unflatten(-1, (side, side))
    # A shape such as (T, 9, 9) has both readings. Take the one that is nearer to rotations.
    if square and rounding.defect(R).nanmedian() <= rounding.defect(unflattened).nanmedian():
        return R
    return unflattened


def _wrong_shape(name: str, R: Tensor, n: int | None, time_axes: int) -> str:
    leading = "T, " * time_axes + "..."
    if n is None:
        expected = f"({leading}, n, n) or ({leading}, n*n)"
        advice = ""
    else:
        expected = f"({leading}, {n}, {n}) or ({leading}, {n * n})"
        advice = " `angle` and `defect` draw any n."
    return f"`{name}` must have shape {expected}, but has {tuple(R.shape)}.{advice}"


def _paths(Rs: _Numbers, n: int | None = None) -> Tensor:
    """`Rs` as `(T, batch, n, n)`."""
    R = _matrices("Rs", Rs, n, time_axes=1)
    if not len(R):
        raise ValueError(f"`Rs` must hold at least one time, but has shape {tuple(R.shape)}.")
    return _with_one_batch_axis(R)


def _with_one_batch_axis(R: Tensor) -> Tensor:
    """`(T, ..., n, p)` as `(T, batch, n, p)`."""
    return R[:, None].flatten(1, -3)


def _axes(ax: Axes | None, kind: str) -> Any:
    """Axes with the projection `kind`: new ones, `ax`, or a replacement for an empty `ax`."""
    if ax is None:
        size = (5.0, 5.0) if kind == "3d" else (6.4, 3.8)
        return pyplot.figure(figsize=size, layout="constrained").add_subplot(projection=kind)
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, but is a {type(ax).__name__}.")
    if ax.name == kind:
        return ax
    place = ax.get_subplotspec()
    if ax.has_data() or place is None:
        raise ValueError(
            f"`ax` must have the projection {kind!r}, but has {ax.name!r}. "
            f"Make it with `figure.add_subplot(projection={kind!r})`."
        )
    replacement = ax.figure.add_subplot(place, projection=kind)
    replacement.set_title(ax.get_title())
    ax.remove()
    return replacement


def _over_time(
    ts: _Numbers, values: Tensor, name: str, ax: Axes | None, style: dict[str, _Style]
) -> Axes:
    """Draw `(T, batch)` values as lines of one colour, with one entry in the legend."""
    times = _float64("ts", ts)
    time_name = "time"
    if times.shape != values.shape[:1]:
        raise ValueError(
            f"`ts` must have shape ({len(values)},), one time for each entry of `Rs`, "
            f"but has {tuple(times.shape)}."
        )
    if times[0] > _UNIX_TIME:
        time_name = f"time since {times[0]:.3f}"
        times = times - times[0]
    points = torch.stack([times[:, None].expand_as(values), values], -1).numpy()
    line_style = {"alpha": _opacity(values.shape[1]), "marker": ""}
    if len(times) == 1:  # a line through one point would not show
        line_style["marker"] = "o"

    ax = _axes(ax, "rectilinear")
    ax.plot(*_end_to_end(points).T, **_styled(line_style, style))
    ax.set(xlabel=time_name, ylabel=name, xmargin=0, axisbelow=True)
    ax.grid(True, color=_GUIDE_COLOUR, linewidth=0.4)
    ax.spines[["top", "right"]].set_visible(False)
    if "label" in style:
        _legend(ax)
    return ax


def _end_to_end(points: np.ndarray) -> np.ndarray:
    """Join `(T, batch, d)` paths into one line, which a NaN breaks after each path."""
    breaks = np.full_like(points[:1], np.nan)
    return np.concatenate([points, breaks]).swapaxes(0, 1).reshape(-1, points.shape[-1])


def _opacity(lines: int) -> float:
    """The more lines there are, the fainter each is."""
    return max(0.3, max(lines, 1) ** -0.25)


def _styled(defaults: dict[str, _Style], style: dict[str, _Style]) -> dict[str, _Style]:
    """A line's `defaults`, overridden by the user's `style`, which may use aliases like `lw`."""
    return {"linewidth": 1.0} | defaults | normalize_kwargs(style, Line2D)


def _legend(ax: Axes, **options: _Style) -> None:
    """A legend with one opaque entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    legend = ax.legend(entries.values(), entries.keys(), frameon=False, **options)
    for handle in filter(None, legend.legend_handles):
        handle.set_alpha(1)


def _draw_sphere(space: "Axes3D") -> None:
    longitude, latitude = np.meshgrid(
        np.linspace(0, 2 * np.pi, 73), np.linspace(-np.pi / 2, np.pi / 2, 37)
    )
    ring = np.cos(latitude)
    surface = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
    space.plot_wireframe(*surface, rstride=6, cstride=6, color=_GUIDE_COLOUR, linewidth=0.5)
    space.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), proj_type="ortho")
    space.set_box_aspect((1, 1, 1), zoom=1.5)
    space.view_init(elev=24, azim=38)
    space.set_axis_off()


def _on_map(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitude and latitude of `(3, ...)` unit vectors."""
    x, y, z = direction
    return np.arctan2(x, z), np.arcsin(y.clip(-1, 1))


def _draw_map(ax: Axes) -> None:
    ax.grid(True, color=_GUIDE_COLOUR, linewidth=0.4)
    ax.set_axisbelow(True)
    ax.spines[:].set_color(_GUIDE_COLOUR)
    ax.tick_params(labelbottom=False, labelleft=False)
    halo = [withStroke(linewidth=2, foreground="white")]
    for name, direction in zip("xyz", _MAP_TILT.T, strict=True):
        for mark, tip in [(name, direction), (f"−{name}", -direction)]:
            longitude, latitude = map(float, _on_map(tip))
            ax.text(longitude, latitude, mark, ha="center", va="center", path_effects=halo)


def _twist_colours() -> ListedColormap:
    """A circle of hues of nearly even lightness, so that no twist fades against white."""
    turn = np.linspace(-np.pi, np.pi, 256)[:, None]
    phases = np.array([2.6, 0.75, -1.0])
    return ListedColormap([0.52, 0.47, 0.52] + np.array([0.42, 0.22, 0.36]) * np.cos(turn - phases))


def _draw_twist_key(ax: Axes, colours: Colormap | str) -> None:
    """A colour bar under the map, unless an earlier cloud has drawn one."""
    if ax.child_axes:
        return
    key = ax.inset_axes((0.35, -0.07, 0.3, 0.025))
    key.imshow([np.arange(256)], cmap=colours, aspect="auto", extent=(-math.pi, math.pi, 0, 1))
    key.set_xticks([-math.pi, 0, math.pi], ["−π", "twist about z", "π"])
    key.set(yticks=[], frame_on=False)
    key.tick_params(length=0, labelsize="small", labelcolor="0.35")
