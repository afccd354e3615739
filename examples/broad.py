"""Reads trials of BROAD, and gives the examples on real recordings their command line.

The data are from D. Laidig, M. Caruso, A. Cereatti and T. Seel, "BROAD: A Benchmark for Robust
Inertial Orientation Estimation", Data 6(7), 2021, under CC BY 4.0. Download the trials from the
folder `data_hdf5` of https://github.com/dlaidig/broad.

The gyroscope task: cut a trial into back-to-back windows of 1428 samples (5 s), and keep those in
which the sensor moves throughout and which have an optical reference at both ends. Start each at
its reference, integrate the gyroscope, and take the RMS angle to the reference at the end.
"""

import argparse
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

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
    rest: Tensor  # (windows, 4): the mean rate in the trial's opening rest, and its seconds
    dt: float  # seconds between samples

    @property
    def count(self) -> int:
        return self.gyr.shape[1]

    @property
    def ts(self) -> Tensor:
        """The times of the references, in seconds from the start of the window."""
        return torch.arange(0, WINDOW + 1, EVERY, dtype=torch.float64) * self.dt

    def select(self, index: Tensor) -> "Windows":
        return Windows(self.gyr[:, index], self.reference[:, index], self.rest[index], self.dt)

    def signal(self, interpolation: str) -> son.Signal:
        stamps = (torch.arange(len(self.gyr), dtype=torch.float64) - MARGIN) * self.dt
        return son.Signal(stamps, self.gyr, interpolation)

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
    gyrs, references, rests, dts = zip(*(_cut(path, stride) for path in paths), strict=True)
    if not math.isclose(min(dts), max(dts), rel_tol=1e-6):
        rates = ", ".join(f"{path} has {1 / dt:g} Hz" for path, dt in zip(paths, dts, strict=True))
        raise TrialError(f"Trials used together must share one sampling rate, but {rates}.")
    return Windows(torch.cat(gyrs, 1), torch.cat(references, 1), torch.cat(rests), dts[0])


def _cut(path: Path, stride: int) -> Windows:
    (gyr,), R, movement, rate = read_trial(path, "imu_gyr")
    if len(gyr) <= WINDOW:
        raise TrialError(f"{path} has {len(gyr)} samples, but one window needs {WINDOW + 1}.")
    known = np.isfinite(R).all((1, 2))
    still = gyr[: max(0, np.argmax(movement == 1) - round(rate))]  # a second short of the movement
    still = still[np.isfinite(still).all(1)]
    rest = torch.tensor([*still.sum(0) / max(1, len(still)), len(still) / rate])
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
    return Windows(
        torch.from_numpy(gyr[span[:, None] + starts]),
        torch.from_numpy(R[np.arange(0, WINDOW + 1, EVERY)[:, None] + starts]),
        rest.expand(len(starts), 4),
        1 / rate,
    )


def read_trial(path: Path, *sensors: str) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, float]:
    """These sensors' samples, the reference rotations or NaN, `movement`, and the sampling rate."""
    keys = (*sensors, "opt_quat", "movement")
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
    *samples, quaternions, movement, rate = found.values()
    N = movement.size
    if any(x.shape != (N, 3) for x in samples) or quaternions.shape != (N, 4):
        wanted = "".join(f"{name} (N, 3), " for name in sensors)
        shapes = ", ".join(str(x.shape) for x in (*samples, quaternions))
        raise TrialError(
            f"{path} must have {wanted}opt_quat (N, 4) and movement (N,), but has {shapes} and "
            f"{movement.shape}."
        )
    if rate.size != 1 or not 0 < rate.item() < math.inf:
        raise TrialError(f"{path} must have one positive sampling_rate in Hz, but has {rate}.")
    known, R = np.isfinite(quaternions).all(1) & quaternions.any(1), np.full((N, 3, 3), np.nan)
    if known.any():
        R[known] = Rotation.from_quat(
            quaternions[known][:, [1, 2, 3, 0]]
        ).as_matrix()  # scalar last
    return samples, R, movement.ravel(), rate.item()


def command_line(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0], epilog=DOWNLOAD)
    parser.add_argument("trials", nargs="*", help="numbers or files to score (09)")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--fit", nargs="+", help="trials to fit on (all the others in the folder)")
    how.add_argument("--load", type=Path, help="a saved model, in place of fitting one")
    how.add_argument(
        "--folds", type=int, help="score every trial in the folder, by cross-validation"
    )
    parser.add_argument("--data", type=Path, default=FOLDER, help="folder of BROAD trials")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="a rough fit, in seconds")
    return parser


def models(
    args: argparse.Namespace,
    name: str,
    make: Callable[[], nn.Module],
    fit: Callable[[nn.Module, list[Path]], None],
) -> Iterator[tuple[nn.Module, Path, str]]:
    """Each trial to score, with its model and whether that was fitted to it. Models are saved."""
    everything = sorted(args.data.glob("*.hdf5"))
    if args.folds is None:
        groups = [[locate(trial, args.data) for trial in args.trials or ["09"]]]
    elif 2 <= args.folds <= len(everything) and not args.trials:
        groups = [everything[i :: args.folds] for i in range(args.folds)]
    else:
        raise TrialError(
            f"--folds scores all {len(everything)} trials in {args.data}, and must be from 2 to "
            f"that number. {DOWNLOAD}"
        )
    for fold, tested in enumerate(groups):
        torch.manual_seed(0)
        model = make()
        for path in tested:
            read_trial(path)  # to refuse a bad file before the fit, and not after it
        if args.load:
            try:
                saved = torch.load(args.load)
                model.load_state_dict(saved["weights"])
            except (
                OSError,
                RuntimeError,
                LookupError,
                TypeError,
                EOFError,
                pickle.PickleError,
            ) as error:
                raise TrialError(f"{args.load} is not a saved {name}: {error!s:.200}") from error
        else:
            others = [path for path in everything if not any(map(path.samefile, tested))]
            fitted = [locate(trial, args.data) for trial in args.fit] if args.fit else others
            if not fitted:
                raise TrialError(f"{args.data} has no other trial to fit on. {DOWNLOAD}")
            fit(model, fitted)
            saved = {"weights": model.state_dict(), "fitted": [path.name for path in fitted]}
            args.out.mkdir(parents=True, exist_ok=True)
            torch.save(saved, file := args.out / f"{name}{f'_{fold}' if args.folds else ''}.pt")
            print(f"Saved {file}")
        for path in tested:
            yield (
                model.requires_grad_(False),
                path,
                "fit" if path.name in saved["fitted"] else "held out",
            )
