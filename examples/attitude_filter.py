"""Learn an attitude filter through the solver, and compare it with VQF.

One `SOnSDE` reads a gyroscope, an accelerometer and a magnetometer, each only up to the present.
Its state is the orientation and a few running averages. Its form is that of a complementary filter,
and its gains, thresholds, calibrations and lags are fitted by backpropagation through whole
recordings of some 50,000 steps, which `"compile"` makes affordable.

The score is BROAD's own: the RMS angle to the optical reference while the sensor moves. VQF is by
D. Laidig and T. Seel, and runs with its defaults. `broad.py` says where to download the data.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import broad
import matplotlib.pyplot as plt
import numpy as np
import torch
import vqf
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from torch.linalg import cross
from tqdm import trange

import torchsde_son as son

GRAVITY = 9.81
# Each is a first guess, and is learned as a factor. Rates are in 1/s, and angles in radians.
GUESSES = {
    "smoothing": 0.6,  # of the specific force in the world frame
    "levelling": 0.3,  # the rate at which a tilt is taken out
    "learning": 0.005,  # of the bias, from the corrections
    "forgetting": 0.02,  # of the bias seen at rest
    "stillness": 0.03,  # rad/s, below which the sensor is at rest
    "heading noise": 0.002,  # which grows the heading's variance
    "heading noise in turns": 0.0005,
    "heading noise in spins": 0.004,  # which last, so that an error of gain adds up
    "field noise": 0.02,
    "field noise in turns": 0.003,
    "strength": 0.06,  # the relative change of the field that counts as a disturbance
    "dip": 0.1,  # and the change of its angle
    "calming": 2.0,  # after a disturbance
}


class Recording(NamedTuple):
    """Time is on the first axis. Several are stacked on the second, and padded."""

    sensors: Tensor  # (T, 9): gyroscope, accelerometer, magnetometer
    reference: Tensor  # (T, 3, 3), NaN where it is not scored
    dt: float


def read(path: Path) -> Recording:
    sensors, R, movement, rate = broad.read_trial(path, "imu_gyr", "imu_acc", "imu_mag")
    R[movement != 1], sensors = np.nan, np.hstack(sensors)
    if np.isnan(R).all():
        raise broad.TrialError(f"{path} has no sample that is `movement` and has a reference.")
    if not np.isfinite(sensors).all() or not sensors[:, 6:].any(1).all():
        raise broad.TrialError(f"{path} has gaps in its sensors, or a magnetic field of zero.")
    return Recording(torch.tensor(sensors).float(), torch.tensor(R).float(), 1 / rate)


def stack(recordings: list[Recording]) -> Recording:
    if max(x.dt for x in recordings) > min(x.dt for x in recordings) * 1.000001:
        raise broad.TrialError("Trials used together must share one sampling rate.")
    steps = torch.arange(max(len(x.sensors) for x in recordings))
    sensors = torch.stack([x.sensors[steps.clamp(max=len(x.sensors) - 1)] for x in recordings], 1)
    references = nn.utils.rnn.pad_sequence(
        [x.reference for x in recordings], padding_value=math.nan
    )
    return Recording(sensors, references, recordings[0].dt)


class Filter(son.SOnSDE):
    """A complementary filter.

    Its vector is the bias (3), the mean horizontal force (2), the time at rest, the recent motion,
    the heading's variance, the field's usual strength and dip, their weight, the disturbance, and
    the mean rate (3).
    """

    def __init__(self) -> None:
        super().__init__(n=3, vector_dim=15)
        self.log_factors = nn.Parameter(torch.zeros(len(GUESSES)))
        self.gain_errors = nn.Parameter(torch.zeros(3, 3, 3))
        self.offsets = nn.Parameter(torch.zeros(2, 3))
        self.lags = nn.Parameter(torch.zeros(3))  # behind the cameras, and the gyroscope

    def lag(self) -> Tensor:
        return 0.005 * self.lags[0]

    def calibrate(self, sensors: Tensor) -> Tensor:
        """The rate, and the force and the field as they would read at the gyroscope's own time."""
        rate, force, field = sensors.split(3, -1)
        rate, force, field = (
            x + size * x @ error.T
            for x, size, error in zip(
                (rate, force, field), (0.0005, 0.005, 0.02), self.gain_errors, strict=True
            )
        )
        force, field = force - 0.05 * self.offsets[0], field - self.offsets[1]
        force = force - 0.003 * self.lags[1] * cross(rate, force)
        return torch.cat([rate, force, field - 0.01 * self.lags[2] * cross(rate, field)], -1)

    def drift(self, t: Tensor, R: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        k = dict(zip(GUESSES, self.settings, strict=True))
        bias, level, rested, motion, variance, usual, weight, disturbed, spin = x.split(
            [3, 2, 1, 1, 1, 2, 1, 1, 3], 1
        )
        measured, force, field = self.sensors(t).split(3, 1)
        rate, turning = measured - bias, measured.square().sum(1, keepdim=True)
        force, field = ((R @ v[..., None])[..., 0] for v in (force, field))  # east, north and up

        seen = describe(field)
        change = (
            ((seen - usual) / torch.stack([k["strength"], k["dip"]])).square().sum(1, keepdim=True)
        )
        trust = 1 / (1 + (disturbed + change).square().square())
        gain = variance * trust / (k["field noise"] ** 2 + k["field noise in turns"] ** 2 * turning)
        gain = gain / (1 + gain / 20)
        heading = gain * torch.atan2(field[:, :1], field[:, 1:2])
        tilt = k["levelling"] * torch.cat([level[:, 1:], -level[:, :1]], 1)
        at_rest = 1 / (1 + (motion / k["stillness"] ** 2).square().square())

        doubt = k["heading noise"] ** 2 + k["heading noise in turns"] ** 2 * turning
        doubt = doubt + k["heading noise in spins"] ** 2 * spin.square().sum(1, keepdim=True)

        in_body = (tilt[:, None] @ R[:, :2])[:, 0]
        averages = [
            at_rest / (rested + 0.1) * rate - k["learning"] * (1 - at_rest) * in_body,
            k["smoothing"] * (force[:, :2] / GRAVITY - level),
            at_rest - k["forgetting"] * rested,
            5 * (turning.clamp(max=0.1) - motion),
            doubt - gain * variance,
            trust / weight * (seen - usual),
            trust - weight / 60,
            k["calming"] * (change.clamp(max=9) - disturbed),
            0.3 * (rate - spin),
        ]
        return rate + in_body + heading * R[:, 2], torch.cat(averages, 1)

    def forward(self, recording: Recording, every: int = 1) -> Tensor:
        """The orientation at every so many samples, each from the samples up to its own."""
        samples = self.calibrate(recording.sensors)
        stamps = torch.arange(len(samples), dtype=torch.float64) * recording.dt
        self.sensors = son.Signal(stamps, samples, "hold")
        self.settings = torch.tensor([*GUESSES.values()]) * self.log_factors.exp()

        _, force, field = samples[0].detach().split(3, -1)
        up, east = (nn.functional.normalize(v, dim=-1) for v in (force, cross(field, force)))
        R0, x0 = torch.stack([east, cross(up, east), up], 1), torch.zeros(len(up), 15)
        x0[:, 7], x0[:, 8:10], x0[:, 10] = 0.01, describe((R0 @ field[..., None])[..., 0]), 0.1
        Rs, xs = son.sdeint(
            self, (R0, x0), stamps[::every], method="slem", dt=1, options={"compile": True}
        )
        return advanced(Rs, samples[::every, :, :3] - xs[..., :3], self.lag())


def describe(field: Tensor) -> Tensor:
    """The logarithm of its strength, and its dip."""
    strength = field.norm(dim=-1)
    return torch.stack([strength.log(), torch.atan2(field[:, 2], field[:, :2].norm(dim=-1))], -1)


def advanced(R: Tensor, rate: Tensor, seconds: Tensor) -> Tensor:
    """Where `R` will be if it keeps its rate, which makes up for a lag without looking ahead."""
    return R @ son.exp(son.hat(rate * seconds))


def errors(Rs: Tensor, reference: Tensor) -> Tensor:
    """In degrees, and NaN where there is no reference."""
    known = reference[..., 0, 0].isfinite()
    angles = broad.rotation_vector(Rs[known], reference[known]).norm(dim=-1).rad2deg()
    return torch.full(known.shape, math.nan).masked_scatter(known, angles)


def wander(model: Filter, recording: Recording, every: int) -> Tensor:
    """How far the calibrated field strays from a constant, in the cameras' frame.

    The orientation alone pins the magnetometer down poorly, since the filter can also distrust it.
    The logarithm keeps a passing magnet from counting for much.
    """
    rate, _, field = model.calibrate(recording.sensors[::every]).split(3, -1)
    known = (R := recording.reference[::every])[..., :1, 0].isfinite()
    field = (R.nan_to_num() @ (field - model.lag() * cross(rate, field))[..., None])[..., 0]
    usual = field.detach().where(known, math.nan).nanmedian(0).values
    return ((field - usual) / 2).square().sum(-1, keepdim=True).log1p()[known].mean()


def fit(model: Filter, paths: list[Path], steps: int, every: int = 20) -> None:
    recording = stack([read(path) for path in paths])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in (bar := trange(steps, desc="fitting")):
        # A gyroscope's gain differs between recordings, so the filter must not count on one.
        rates, others = recording.sensors.split([3, 6], -1)
        rates = rates + 0.001 * (torch.randn(len(paths), 3, 3) * rates[..., None, :]).sum(-1)
        shaken = recording._replace(sensors=torch.cat([rates, others], -1))
        angles = errors(model(shaken, every), recording.reference[::every])
        loss = (angles.nan_to_num().square().sum(0) / angles.isfinite().sum(0)).sqrt().mean()
        optimizer.zero_grad()
        # A few trials cannot pin down every entry, so each is drawn towards its first guess.
        prior = sum(x.square().sum() for x in model.parameters())
        (loss + 10 * wander(model, recording, every) + 0.01 * prior).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        bar.set_postfix(degrees=f"{loss.item():.3f}", refresh=False)


def by_vqf(recording: Recording, lag: Tensor) -> list[Tensor]:
    """As it is, advanced by the lag as ours is, and shifted by the lag, which looks ahead."""
    sensors = (x.double().contiguous().numpy() for x in recording.sensors.split(3, -1))
    found = vqf.VQF(recording.dt).updateBatch(*sensors)
    R = torch.tensor(Rotation.from_quat(found["quat9D"][:, [1, 2, 3, 0]]).as_matrix()).float()
    rates, times = (
        recording.sensors[:, :3] - torch.tensor(found["bias"]).float(),
        torch.arange(len(R)),
    )
    # VQF's output at a sample has already taken that sample's step, and ours has not.
    lag = lag - recording.dt
    shifted = son.Signal(times, R, "linear")(times.double() + lag / recording.dt)
    return [R, advanced(R, rates, lag), son.SpecialOrthogonal().projx(shifted)]


def main() -> None:
    parser = broad.command_line(__doc__)
    args = parser.parse_args()
    training, names = (
        functools.partial(fit, steps=12 if args.quick else 100),
        ["ours", "VQF", "VQF advanced", "VQF shifted"],
    )
    rows, scores = [], []
    try:
        for model, path, role in broad.models(args, "attitude_filter", Filter, training):
            recording = read(path)
            estimates = [model(stack([recording]))[:, 0], *by_vqf(recording, model.lag())]
            angles = [errors(Rs, recording.reference) for Rs in estimates]
            scores.append(torch.stack([broad.rms(x) for x in angles]))
            rows.append(f"{role:<10}{''.join(f'{x:14.2f}' for x in scores[-1])}  {path.stem}")
    except broad.TrialError as error:
        parser.error(str(error))

    print(f"RMS error in degrees, with a learnt lag of {1000 * model.lag():.1f} ms")
    print(f"{'':<10}{''.join(f'{name:>14}' for name in names)}  trial", *rows, sep="\n")
    print(f"{'mean':<10}{''.join(f'{x:14.2f}' for x in torch.stack(scores).mean(0))}")

    figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
    for name, x in zip(names[:3], angles, strict=False):
        seconds = x[: len(x) - len(x) % (second := round(1 / recording.dt))].view(-1, second)
        ax.plot(broad.rms(seconds), label=name)
    ax.set(xlabel="time (s)", ylabel="RMS error in each second (degrees)", ylim=(0, None))
    ax.set_title(f"{path.stem} ({role})")
    ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "attitude_filter.png", dpi=150)


if __name__ == "__main__":
    main()
