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


class Trial(NamedTuple):
    """One recording of N samples."""

    sensors: list[np.ndarray]  # each (N, 3)
    reference: np.ndarray  # (N, 3, 3): NaN where the cameras lost the sensor
    movement: np.ndarray  # (N,): 1 while the sensor moves
    rate: float  # samples a second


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


def to_matrices(quaternions: np.ndarray) -> np.ndarray:
    """Rotations from `(N, 4)` quaternions with the scalar first. SciPy wants it last."""
    return Rotation.from_quat(quaternions[:, [1, 2, 3, 0]]).as_matrix()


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
    parts = [_cut(path, stride) for path in paths]
    dts = [part.dt for part in parts]
    if not math.isclose(min(dts), max(dts), rel_tol=1e-6):
        rates = ", ".join(f"{path} has {1 / dt:g} Hz" for path, dt in zip(paths, dts, strict=True))
        raise TrialError(f"Trials used together must share one sampling rate, but {rates}.")
    return Windows(
        gyr=torch.cat([part.gyr for part in parts], 1),
        reference=torch.cat([part.reference for part in parts], 1),
        rest=torch.cat([part.rest for part in parts]),
        dt=dts[0],
    )


def _cut(path: Path, stride: int) -> Windows:
    """The usable windows of one trial."""
    trial = read_trial(path, "imu_gyr")
    gyr = trial.sensors[0]
    if len(gyr) <= WINDOW:
        raise TrialError(f"{path} has {len(gyr)} samples, but one window needs {WINDOW + 1}.")
    known = np.isfinite(trial.reference).all((1, 2))
    padded = np.pad(gyr, ((MARGIN, MARGIN), (0, 0)), mode="edge")
    span = np.arange(WINDOW + 2 * MARGIN)
    starts = [
        start
        for start in range(0, len(known) - WINDOW, stride)
        if known[start]
        and known[start + WINDOW]
        and (trial.movement[start : start + WINDOW] == 1).all()
        and np.isfinite(padded[start + span]).all()
    ]
    if not starts:
        raise TrialError(
            f"{path} has no usable window: {WINDOW} samples that are all `movement`, with a finite "
            "`imu_gyr` throughout and a finite `opt_quat` at both ends."
        )
    kept = np.arange(0, WINDOW + 1, EVERY)
    return Windows(
        gyr=torch.from_numpy(padded[span[:, None] + starts]),
        reference=torch.from_numpy(trial.reference[kept[:, None] + starts]),
        rest=_opening_rest(trial).expand(len(starts), 4),
        dt=1 / trial.rate,
    )


def _opening_rest(trial: Trial) -> Tensor:
    """The mean rate up to a second before the first movement, and the seconds that this lasts."""
    end = max(0, np.argmax(trial.movement == 1) - round(trial.rate))
    still = trial.sensors[0][:end]
    still = still[np.isfinite(still).all(1)]
    mean = still.sum(0) / max(1, len(still))
    return torch.tensor([*mean, len(still) / trial.rate])


def read_trial(path: Path, *sensors: str) -> Trial:
    """A trial with the samples of these sensors, such as "imu_gyr"."""
    found = _read_arrays(path, [*sensors, "opt_quat", "movement"])
    samples = [found[name] for name in sensors]
    quaternions = found["opt_quat"]
    movement = found["movement"]
    rate = found["sampling_rate"]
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
    reference = np.full((N, 3, 3), np.nan)
    known = np.isfinite(quaternions).all(1) & quaternions.any(1)
    if known.any():
        reference[known] = to_matrices(quaternions[known])
    return Trial(samples, reference, movement.ravel(), rate.item())


def _read_arrays(path: Path, keys: list[str]) -> dict[str, np.ndarray]:
    """These datasets of an HDF5 file, and its attribute "sampling_rate"."""
    found = {}
    try:
        with h5py.File(path, "r") as file:
            for key in keys:
                if isinstance(file.get(key), h5py.Dataset):
                    found[key] = np.asarray(file[key], dtype=float)
            if "sampling_rate" in file.attrs:
                found["sampling_rate"] = np.asarray(file.attrs["sampling_rate"], dtype=float)
    except (OSError, TypeError, ValueError) as error:
        raise TrialError(f"{path} is not an HDF5 file of numbers: {error}. {DOWNLOAD}") from error
    missing = [key for key in [*keys, "sampling_rate"] if key not in found]
    if missing:
        raise TrialError(f"{path} is not a BROAD trial: it lacks {', '.join(missing)}. {DOWNLOAD}")
    return found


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
    for fold, tested in enumerate(_folds(args)):
        torch.manual_seed(0)
        model = make()
        for path in tested:
            read_trial(path)  # to refuse a bad file before the fit, and not after it
        if args.load:
            fitted = _load(model, args.load, name)
        else:
            paths = _trials_to_fit(args, tested)
            fit(model, paths)
            fitted = [path.name for path in paths]
            stem = f"{name}_{fold}" if args.folds else name
            _save(model, fitted, args.out / f"{stem}.pt")
        model.requires_grad_(False)
        for path in tested:
            role = "fit" if path.name in fitted else "held out"
            yield model, path, role


def _folds(args: argparse.Namespace) -> list[list[Path]]:
    """The trials to score, in groups that share a model."""
    if args.folds is None:
        return [[locate(trial, args.data) for trial in args.trials or ["09"]]]
    everything = sorted(args.data.glob("*.hdf5"))
    if args.trials or not 2 <= args.folds <= len(everything):
        raise TrialError(
            f"--folds scores all {len(everything)} trials in {args.data}, and must be from 2 to "
            f"that number. {DOWNLOAD}"
        )
    return [everything[i :: args.folds] for i in range(args.folds)]


def _trials_to_fit(args: argparse.Namespace, tested: list[Path]) -> list[Path]:
    if args.fit:
        return [locate(trial, args.data) for trial in args.fit]
    everything = sorted(args.data.glob("*.hdf5"))
    others = [path for path in everything if not any(map(path.samefile, tested))]
    if not others:
        raise TrialError(f"{args.data} has no other trial to fit on. {DOWNLOAD}")
    return others


def _save(model: nn.Module, fitted: list[str], file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    torch.save({"weights": model.state_dict(), "fitted": fitted}, file)
    print(f"Saved {file}")


def _load(model: nn.Module, file: Path, name: str) -> list[str]:
    """Load the weights, and return the names of the trials to which they were fitted."""
    try:
        saved = torch.load(file)
        model.load_state_dict(saved["weights"])
        return saved["fitted"]
    except (OSError, RuntimeError, LookupError, TypeError, EOFError, pickle.PickleError) as error:
        raise TrialError(f"{file} is not a saved {name}: {error!s:.200}") from error
