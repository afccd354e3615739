"""Noisy films of a pendulum: the regression task of Becker et al. (2019).

Half the frames are dropped, as in Schirmer et al. (2022) and Zeng, Graf and Kwitt (2023).
"""

import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

FRAMES = 100  # in a film
KEPT = 50  # of which a model sees this many
PIXELS = 24  # along a side of a frame
FRAME_TIME = 0.01  # seconds


class Films(NamedTuple):
    images: Tensor  # (films, kept, 24, 24), uint8
    targets: Tensor  # (films, kept, 2): the sine and the cosine of the angle
    index: Tensor  # (films, kept): which of the 100 frames these are, in order

    def select(self, rows: Tensor) -> "Films":
        return Films(self.images[rows], self.targets[rows], self.index[rows])

    def batches(self, size: int, shuffle: bool = False) -> Iterator["Films"]:
        order = torch.arange(len(self.images))
        if shuffle:
            order = torch.randperm(len(self.images))
        for rows in order.split(size):
            yield self.select(rows)


def swing(count: int, random: np.random.Generator, substeps: int = 100) -> np.ndarray:
    """The angle in each frame, `(count, FRAMES)`, of pendulums that are let go and then kicked."""
    angle = random.uniform(-np.pi, np.pi, count)
    rate = np.zeros(count)
    step = FRAME_TIME / substeps
    angles = np.empty((count, FRAMES))
    for frame in range(FRAMES):
        angles[:, frame] = angle
        for _ in range(substeps):
            rate = rate - step * (29.43 * np.sin(angle) + 0.1 * rate)
            angle = angle + step * rate
        rate = rate + random.normal(0, 0.1, count)
    return angles


@functools.cache
def draw_rod(column: int, row: int) -> np.ndarray:
    """A frame without noise, of a rod whose tip is in this pixel of a larger canvas."""
    canvas = Image.new("F", (128, 128))
    ImageDraw.Draw(canvas).line([(64, 64), (column, row)], fill=1.0, width=8)
    small = canvas.resize((PIXELS, PIXELS), Image.Resampling.LANCZOS)
    return (255 * np.asarray(small).clip(0, 1)).astype(np.uint8)


def draw(angles: np.ndarray) -> np.ndarray:
    """Frames without noise, `(*angles.shape, 24, 24)`."""
    columns = (64 + 55 * np.sin(angles)).astype(int)
    rows = (64 + 55 * np.cos(angles)).astype(int)
    frames = [draw_rod(column, row) for column, row in zip(columns.flat, rows.flat, strict=True)]
    return np.reshape(frames, (*angles.shape, PIXELS, PIXELS))


def visibility(count: int, random: np.random.Generator) -> np.ndarray:
    """The share of each frame that is picture and not noise, `(count, FRAMES)`: a random walk."""
    levels = np.empty((count, FRAMES))
    levels[:, 0] = random.uniform(0, 1, count)
    for frame in range(1, FRAMES):
        levels[:, frame] = (levels[:, frame - 1] + random.uniform(-0.2, 0.2, count)).clip(0, 1)
    low = random.uniform(0, 0.25, (count, 1))
    high = random.uniform(0.75, 1, (count, 1))
    shares = ((levels - low) / (high - low)).clip(0, 1)
    shares[:, :5] = 1
    return shares


def generate(count: int, seed: int) -> Films:
    """New films, each with its own choice of frames."""
    random = np.random.default_rng(seed)
    index = np.sort(random.random((count, FRAMES)).argsort(1)[:, :KEPT])
    angles = np.take_along_axis(swing(count, random), index, 1)
    shares = np.take_along_axis(visibility(count, random), index, 1)
    images = draw(angles)
    for film, share in zip(images, shares[..., None, None], strict=True):
        film[:] = share * film + (1 - share) * random.uniform(0, 255, film.shape)
    targets = np.stack([np.sin(angles), np.cos(angles)], -1)
    return Films(torch.tensor(images), torch.tensor(targets).float(), torch.tensor(index))


def augment(films: Films) -> Films:
    """Other films of the same task, made from the pixels of these and from no new pendulum.

    Half of them are mirrored. Frames that are blank already, and a stretch of up to 70 more, get
    fresh noise, so that a model cannot know a film by its noise.
    """
    images = films.images.clone()
    targets = films.targets.clone()
    count = len(images)
    mirrored = torch.rand(count) < 0.5
    images[mirrored] = images[mirrored].flip(-1)
    targets[mirrored, :, 0] *= -1

    # A stretch may cover the first frames. Films that open blank are rare, and the hardest.
    start = torch.randint(-30, FRAMES, (count, 1))
    stop = start + torch.randint(71, (count, 1))
    brightness = images.sum((-2, -1), dtype=torch.int32) / PIXELS**2  # 127 for pure noise
    blank = (brightness > 120) | ((start <= films.index) & (films.index < stop))
    images[blank] = torch.randint(255, (int(blank.sum()), PIXELS, PIXELS), dtype=torch.uint8)
    return Films(images, targets, films.index)


def read(path: Path) -> Films:
    """The films in an `.npz` file whose arrays are named and shaped as those of `Films`."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is missing, or is no .npz file.")
    try:
        with np.load(path) as file:
            names = list(file)
            arrays = {name: np.asarray(file[name]) for name in Films._fields if name in names}
    except Exception as error:  # zipfile, zlib and NumPy each have several for a damaged file
        raise ValueError(f"{path} is damaged, or holds no plain arrays: {error}") from None
    if len(arrays) < len(Films._fields):
        raise ValueError(f"{path} must hold images, targets and index, but has {names}.")
    for name, array in arrays.items():
        if array.dtype.kind not in "iuf":
            raise ValueError(f"{name} must hold real numbers, but has the type {array.dtype}.")
    images = arrays["images"]
    targets = arrays["targets"]
    index = arrays["index"]
    fits = images.shape == (*index.shape, PIXELS, PIXELS) and targets.shape == (*index.shape, 2)
    if not fits or index.ndim != 2 or index.size == 0:
        raise ValueError(
            "images, targets and index must be (N, T, 24, 24), (N, T, 2) and (N, T), and not "
            f"empty, but are {images.shape}, {targets.shape} and {index.shape}."
        )
    if images.dtype != np.uint8:
        raise ValueError(f"images must be uint8, from 0 to 255, but are {images.dtype}.")
    if not np.isfinite(targets).all():
        raise ValueError("targets must be finite.")
    if not np.isin(index, range(FRAMES)).all() or (index[:, 1:] <= index[:, :-1]).any():
        raise ValueError(f"index must hold whole numbers from 0 to {FRAMES - 1}, in rising order.")
    return Films(
        torch.tensor(images),
        torch.tensor(targets.astype(np.float32)),
        torch.tensor(index.astype(np.int64)),
    )
