"""Reads trials of BROAD and cuts them into windows, for the examples on real recordings.

The data are from D. Laidig, M. Caruso, A. Cereatti and T. Seel, "BROAD: A Benchmark for Robust
Inertial Orientation Estimation", Data 6(7), 2021, under CC BY 4.0. Download the trials from the
folder `data_hdf5` of https://github.com/dlaidig/broad.

The task: cut a trial into back-to-back windows of 1428 samples (5 s), and keep those in which the
sensor moves throughout and which have an optical reference at both ends. Start each at its
reference, integrate the gyroscope, and take the RMS angle to the reference at the end.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import torchsde_son as son

FOLDER = Path("../shared/data/broad")
TRIALS = {
    "02": "02_undisturbed_slow_rotation_B.hdf5",
    "07": "07_undisturbed_fast_rotation_B.hdf5",
    "09": "09_undisturbed_fast_rotation_with_breaks_B.hdf5",
}
DOWNLOAD = (
    "BROAD (Laidig, Caruso, Cereatti and Seel, 2021, CC BY 4.0) is in the folder data_hdf5 of "
    "https://github.com/dlaidig/broad."
)
WINDOW = 1428  # samples
EVERY = 51  # samples between the references that a window keeps; it divides WINDOW
MARGIN = 16  # gyroscope samples kept on either side of a window, so that a model can shift them


class TrialError(ValueError):
    """A file that cannot serve as a trial."""


class Windows(NamedTuple):
    """Windows of equal length, with time on the first axis and the window on the second."""

    gyr: Tensor  # (MARGIN + WINDOW + MARGIN, windows, 3): body-frame rates in rad/s
    reference: Tensor  # (len(ts), windows, 3, 3): NaN where the cameras lost the sensor
    dt: float  # seconds between samples

    @property
    def count(self) -> int:
        return self.gyr.shape[1]

    @property
    def ts(self) -> Tensor:
        """The times of the references, in seconds from the start of the window."""
        return torch.arange(0, WINDOW + 1, EVERY, dtype=torch.float64) * self.dt

    def select(self, index: Tensor) -> "Windows":
        return Windows(self.gyr[:, index], self.reference[:, index], self.dt)

    def sample(self, k: Tensor) -> Tensor:
        """The rates `k` samples after the start, `(windows, 3)`, for a 0-dim integer `k`."""
        # An index with an axis is never read as a Python number, which vmap would refuse.
        return self.gyr[(k + MARGIN).clamp(0, len(self.gyr) - 1)[None]][0]

    def errors(self, Rs: Tensor) -> Tensor:
        """The angles in degrees from paths `(len(ts), windows, 3, 3)` to the references, or NaN."""
        known = self.reference.isfinite().all(-1).all(-1)
        angles = torch.full(known.shape, math.nan, dtype=Rs.dtype)
        angles[known] = rotation_vector(Rs[known], self.reference[known]).norm(dim=-1)
        return angles.rad2deg()


def rotation_vector(A: Tensor, B: Tensor) -> Tensor:
    """The turn from `A` to `B` in the frame of `A`, as axis times angle."""
    return son.vee(son.log(A.mT @ B))


def rms(errors: Tensor) -> Tensor:
    """The root mean square over the windows, which are on the last axis, without the NaN."""
    return errors.square().nanmean(-1).sqrt()


def locate(trial: str, folder: Path) -> Path:
    """The file of a trial that is given by its path, or by its name or number in `folder`."""
    for path in (Path(trial), folder / trial, folder / f"{trial}.hdf5"):
        if path.is_file():
            return path
    if not trial.isdecimal():
        raise TrialError(f"There is no file {trial}, here or in {folder}. {DOWNLOAD}")
    number = trial.zfill(2)
    matches = sorted(folder.glob(f"{number}_*.hdf5"))
    if not matches:
        name = TRIALS.get(number, f"{number}_*.hdf5")
        raise TrialError(f"There is no file {folder / name}. {DOWNLOAD} Pass its folder as --data.")
    if len(matches) > 1:
        names = ", ".join(path.name for path in matches)
        raise TrialError(f"Trial {trial} could be any of {names}. Pass the file's name.")
    return matches[0]


def read_windows(paths: Sequence[Path], stride: int = WINDOW) -> Windows:
    """The usable windows of these trials. The default `stride` gives those of the task."""
    gyrs, references, dts = zip(*(_cut(path, stride) for path in paths), strict=True)
    if not math.isclose(min(dts), max(dts), rel_tol=1e-6):
        rates = ", ".join(f"{path} has {1 / dt:g} Hz" for path, dt in zip(paths, dts, strict=True))
        raise TrialError(f"Trials used together must share one sampling rate, but {rates}.")
    return Windows(torch.cat(gyrs, 1), torch.cat(references, 1), dts[0])


def _cut(path: Path, stride: int) -> Windows:
    gyr, quaternions, movement, rate = read_trial(path)
    if len(gyr) <= WINDOW:
        raise TrialError(f"{path} has {len(gyr)} samples, but one window needs {WINDOW + 1}.")
    known = np.isfinite(quaternions).all(1) & quaternions.any(1)
    gyr = np.pad(gyr, ((MARGIN, MARGIN), (0, 0)), mode="edge")
    span = np.arange(WINDOW + 2 * MARGIN)
    starts = [
        start
        for start in range(0, len(known) - WINDOW, stride)
        if known[start]
        and known[start + WINDOW]
        and (movement[start : start + WINDOW] == 1).all()
        and np.isfinite(gyr[start + span]).all()
    ]
    if not starts:
        raise TrialError(
            f"{path} has no usable window: {WINDOW} samples that are all `movement`, with a finite "
            "`imu_gyr` throughout and a finite `opt_quat` at both ends."
        )
    R = np.full((len(known), 3, 3), np.nan)
    R[known] = Rotation.from_quat(quaternions[known][:, [1, 2, 3, 0]]).as_matrix()  # scalar last
    return Windows(
        torch.from_numpy(gyr[span[:, None] + starts]),
        torch.from_numpy(R[np.arange(0, WINDOW + 1, EVERY)[:, None] + starts]),
        1 / rate,
    )


def read_trial(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The rates, the scalar-first reference quaternions, `movement`, and the sampling rate."""
    keys = ("imu_gyr", "opt_quat", "movement")
    try:
        with h5py.File(path, "r") as file:
            found = {key: file[key] for key in keys if isinstance(file.get(key), h5py.Dataset)}
            found = {key: np.asarray(value, dtype=float) for key, value in found.items()}
            if "sampling_rate" in file.attrs:
                found["sampling_rate"] = np.asarray(file.attrs["sampling_rate"], dtype=float)
    except (OSError, TypeError, ValueError) as error:
        raise TrialError(f"{path} is not an HDF5 file of numbers: {error}. {DOWNLOAD}") from error
    if missing := [key for key in (*keys, "sampling_rate") if key not in found]:
        raise TrialError(f"{path} is not a BROAD trial: it lacks {', '.join(missing)}. {DOWNLOAD}")
    gyr, quaternions, movement, rate = found.values()
    N = movement.size
    if gyr.shape != (N, 3) or quaternions.shape != (N, 4):
        raise TrialError(
            f"{path} must have imu_gyr (N, 3), opt_quat (N, 4) and movement (N,), but has "
            f"{gyr.shape}, {quaternions.shape} and {movement.shape}."
        )
    if rate.size != 1 or not 0 < rate.item() < math.inf:
        raise TrialError(f"{path} must have one positive sampling_rate in Hz, but has {rate}.")
    return gyr, quaternions, movement.ravel(), rate.item()
