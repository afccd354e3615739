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
from torch import Tensor, nn
from torch.linalg import cross
from tqdm import trange

import torchsde_son as son

GRAVITY = 9.81
NAMES = ["ours", "VQF", "VQF advanced", "VQF shifted"]  # of the estimates that are scored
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
    trial = broad.read_trial(path, "imu_gyr", "imu_acc", "imu_mag")
    sensors = np.hstack(trial.sensors)
    reference = trial.reference
    reference[trial.movement != 1] = np.nan
    if np.isnan(reference).all():
        raise broad.TrialError(f"{path} has no sample that is `movement` and has a reference.")
    if not np.isfinite(sensors).all() or not sensors[:, 6:].any(1).all():
        raise broad.TrialError(f"{path} has gaps in its sensors, or a magnetic field of zero.")
    return Recording(torch.tensor(sensors).float(), torch.tensor(reference).float(), 1 / trial.rate)


def stack(recordings: list[Recording]) -> Recording:
    """One batch, in which a short recording repeats its last sample and is not scored there."""
    dts = [recording.dt for recording in recordings]
    if max(dts) > min(dts) * 1.000001:
        raise broad.TrialError("Trials used together must share one sampling rate.")
    steps = torch.arange(max(len(recording.sensors) for recording in recordings))
    sensors = []
    references = []
    for recording in recordings:
        sensors.append(recording.sensors[steps.clamp(max=len(recording.sensors) - 1)])
        references.append(recording.reference)
    padded = nn.utils.rnn.pad_sequence(references, padding_value=math.nan)
    return Recording(torch.stack(sensors, 1), padded, dts[0])


class Memory(NamedTuple):
    """The parts of the filter's vector, each `(batch, width)`; or their rates of change."""

    bias: Tensor  # of the gyroscope
    level: Tensor  # the mean horizontal force, over gravity
    rested: Tensor  # the time at rest
    motion: Tensor  # the recent squared rate
    variance: Tensor  # of the heading
    usual: Tensor  # the field's usual strength and dip
    weight: Tensor  # of the evidence for `usual`
    disturbed: Tensor  # how far the field has lately been from `usual`
    spin: Tensor  # the mean rate


WIDTHS = [3, 2, 1, 1, 1, 2, 1, 1, 3]  # of those parts


class Filter(son.SOnSDE):
    """A complementary filter. Its vector is a `Memory`."""

    def __init__(self) -> None:
        super().__init__(n=3, vector_dim=sum(WIDTHS))
        self.log_factors = nn.Parameter(torch.zeros(len(GUESSES)))
        self.gain_errors = nn.Parameter(torch.zeros(3, 3, 3))
        self.offsets = nn.Parameter(torch.zeros(2, 3))
        self.lags = nn.Parameter(torch.zeros(3))  # behind the cameras, and the gyroscope

    def lag(self) -> Tensor:
        return 0.005 * self.lags[0]

    def calibrate(self, sensors: Tensor) -> Tensor:
        """The rate, and the force and the field as they would read at the gyroscope's own time."""
        rate, force, field = sensors.split(3, -1)
        rate = rate + 0.0005 * rate @ self.gain_errors[0].T
        force = force + 0.005 * force @ self.gain_errors[1].T - 0.05 * self.offsets[0]
        field = field + 0.02 * field @ self.gain_errors[2].T - self.offsets[1]
        force = force - 0.003 * self.lags[1] * cross(rate, force)
        field = field - 0.01 * self.lags[2] * cross(rate, field)
        return torch.cat([rate, force, field], -1)

    def drift(self, t: Tensor, R: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        k = dict(zip(GUESSES, self.settings, strict=True))
        memory = Memory(*x.split(WIDTHS, 1))
        measured, force, field = self.sensors(t).split(3, 1)
        rate = measured - memory.bias
        turning = squared_norm(measured)
        force = to_world(R, force)
        field = to_world(R, field)

        # The magnetometer corrects the heading, as far as its field looks like the usual one.
        surprise = strength_and_dip(field) - memory.usual
        change = squared_norm(surprise / torch.stack([k["strength"], k["dip"]]))
        trust = soft_below_one(memory.disturbed + change)
        field_variance = k["field noise"] ** 2 + k["field noise in turns"] ** 2 * turning
        gain = memory.variance * trust / field_variance
        gain = gain / (1 + gain / 20)
        heading = gain * torch.atan2(field[:, :1], field[:, 1:2])
        doubt = k["heading noise"] ** 2 + k["heading noise in turns"] ** 2 * turning
        doubt = doubt + k["heading noise in spins"] ** 2 * squared_norm(memory.spin)

        # The accelerometer corrects the tilt.
        tilt = k["levelling"] * torch.cat([memory.level[:, 1:], -memory.level[:, :1]], 1)
        tilt_in_body = (tilt[:, None] @ R[:, :2])[:, 0]

        # At rest the rate shows the bias. In motion, only the corrections do.
        at_rest = soft_below_one(memory.motion / k["stillness"] ** 2)
        from_rest = at_rest / (memory.rested + 0.1) * rate
        changes = Memory(
            bias=from_rest - k["learning"] * (1 - at_rest) * tilt_in_body,
            level=k["smoothing"] * (force[:, :2] / GRAVITY - memory.level),
            rested=at_rest - k["forgetting"] * memory.rested,
            motion=5 * (turning.clamp(max=0.1) - memory.motion),
            variance=doubt - gain * memory.variance,
            usual=trust / memory.weight * surprise,
            weight=trust - memory.weight / 60,
            disturbed=k["calming"] * (change.clamp(max=9) - memory.disturbed),
            spin=0.3 * (rate - memory.spin),
        )
        return rate + tilt_in_body + heading * R[:, 2], torch.cat(list(changes), 1)

    def forward(self, recording: Recording, every: int = 1) -> Tensor:
        """The orientation at every so many samples, each from the samples up to its own."""
        samples = self.calibrate(recording.sensors)
        stamps = torch.arange(len(samples), dtype=torch.float64) * recording.dt
        self.sensors = son.Signal(stamps, samples, "hold")
        self.settings = torch.tensor(list(GUESSES.values())) * self.log_factors.exp()
        y0 = first_state(samples[0].detach())
        Rs, xs = son.sdeint(
            self, y0, stamps[::every], method="slem", dt=1, options={"compile": True}
        )
        bias = Memory(*xs.split(WIDTHS, -1)).bias
        return advanced(Rs, samples[::every, :, :3] - bias, self.lag())


def first_state(sample: Tensor) -> tuple[Tensor, Tensor]:
    """The orientation and the vector that one sample of the sensors, `(batch, 9)`, suggests."""
    _, force, field = sample.split(3, -1)
    up = nn.functional.normalize(force, dim=-1)
    east = nn.functional.normalize(cross(field, force), dim=-1)
    R0 = torch.stack([east, cross(up, east), up], 1)
    x0 = torch.zeros(len(sample), sum(WIDTHS))
    memory = Memory(*x0.split(WIDTHS, 1))  # views of `x0`
    memory.variance.fill_(0.01)
    memory.usual.copy_(strength_and_dip(to_world(R0, field)))
    memory.weight.fill_(0.1)
    return R0, x0


def to_world(R: Tensor, vector: Tensor) -> Tensor:
    """A vector of the sensor's frame as east, north and up."""
    return (R @ vector[..., None])[..., 0]


def squared_norm(vector: Tensor) -> Tensor:
    return vector.square().sum(-1, keepdim=True)


def soft_below_one(x: Tensor) -> Tensor:
    """A smooth step from 1 to 0 around `x = 1`, through which a threshold can be learned."""
    return 1 / (1 + x.square().square())


def strength_and_dip(field: Tensor) -> Tensor:
    """The logarithm of its strength, and its angle to the horizon, `(batch, 2)`."""
    strength = field.norm(dim=-1)
    dip = torch.atan2(field[:, 2], field[:, :2].norm(dim=-1))
    return torch.stack([strength.log(), dip], -1)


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
    R = recording.reference[::every]
    known = R[..., :1, 0].isfinite()
    field = to_world(R.nan_to_num(), field - model.lag() * cross(rate, field))
    usual = field.detach().where(known, math.nan).nanmedian(0).values
    return squared_norm((field - usual) / 2).log1p()[known].mean()


def fit(model: Filter, paths: list[Path], steps: int, every: int = 20) -> None:
    recording = stack([read(path) for path in paths])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    bar = trange(steps, desc="fitting")
    for _ in bar:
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
    sensors = [x.double().contiguous().numpy() for x in recording.sensors.split(3, -1)]
    found = vqf.VQF(recording.dt).updateBatch(*sensors)
    R = torch.tensor(broad.to_matrices(found["quat9D"])).float()
    rates = recording.sensors[:, :3] - torch.tensor(found["bias"]).float()
    # VQF's output at a sample has already taken that sample's step, and ours has not.
    lag = lag - recording.dt
    times = torch.arange(len(R))
    shifted = son.Signal(times, R, "linear")(times.double() + lag / recording.dt)
    return [R, advanced(R, rates, lag), son.SpecialOrthogonal().projx(shifted)]


def columns(scores: Tensor) -> str:
    return "".join(f"{score:14.2f}" for score in scores)


def draw(angles: list[Tensor], dt: float, title: str, file: Path) -> None:
    figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
    per_second = round(1 / dt)
    for name, series in zip(NAMES[:3], angles, strict=False):
        seconds = len(series) // per_second
        ax.plot(broad.rms(series[: seconds * per_second].view(-1, per_second)), label=name)
    ax.set(xlabel="time (s)", ylabel="RMS error in each second (degrees)", ylim=(0, None))
    ax.set_title(title)
    ax.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=150)


def main() -> None:
    parser = broad.command_line(__doc__)
    args = parser.parse_args()
    training = functools.partial(fit, steps=12 if args.quick else 100)
    rows = []
    scores = []
    try:
        for model, path, role in broad.models(args, "attitude_filter", Filter, training):
            recording = read(path)
            estimates = [model(stack([recording]))[:, 0], *by_vqf(recording, model.lag())]
            angles = [errors(Rs, recording.reference) for Rs in estimates]
            scores.append(torch.stack([broad.rms(series) for series in angles]))
            rows.append(f"{role:<10}{columns(scores[-1])}  {path.stem}")
    except broad.TrialError as error:
        parser.error(str(error))

    print(f"RMS error in degrees, with a learnt lag of {1000 * model.lag():.1f} ms")
    header = "".join(f"{name:>14}" for name in NAMES)
    print(f"{'':<10}{header}  trial")
    print("\n".join(rows))
    print(f"{'mean':<10}{columns(torch.stack(scores).mean(0))}")
    draw(angles, recording.dt, f"{path.stem} ({role})", args.out / "attitude_filter.png")


if __name__ == "__main__":
    main()
