"""Learn a gyroscope's drift and diffusion through the solver, and test them on another recording.

The model is `dR = R hat(w(t)) dt + s(t) R hat(dW)`. The drift `w` corrects the measured rate for
gain, bias and a lag behind the cameras. The noise `s` has a floor and a part that grows with the
rate. The optical reference has a jitter of its own, which is learned too.

All of it is fitted at once, by backpropagating the energy score of sampled paths through
`son.sdeint`. The score is least when the paths have the law of the references, and needs no
density. The model's 90 % region is the ball around its noise-free path that holds 90 % of its
sampled paths. `broad.py` describes the data and the task.
"""

import argparse
from pathlib import Path

import broad
import gyroscope_raw
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import trange

import torchsde_son as son

# Units that make every parameter of order one, so that one learning rate serves them all.
GAIN, BIAS, LAG, NOISE = 0.003, 0.003, 0.003, 0.001  # 1, rad/s, s, rad


class Sensor(nn.Module):
    """The parameters, which start at a gyroscope with no gain error, bias or lag."""

    def __init__(self) -> None:
        super().__init__()
        self.gain_error = nn.Parameter(torch.zeros(3, 3))
        self.bias = nn.Parameter(torch.zeros(3))
        self.lag = nn.Parameter(torch.zeros(()))
        self.log_noise = nn.Parameter(torch.zeros(3))

    def noise(self) -> Tensor:
        """The floor of `s`, its growth with the rate, and the jitter of the reference."""
        return NOISE * self.log_noise.exp()


class Gyroscope(son.SOnSDE):
    """The equation that a sensor gives to a batch of windows."""

    def __init__(self, sensor: Sensor, windows: broad.Windows, noisy: bool) -> None:
        super().__init__(n=3, noise="isotropic", state_dependent=False)
        self.sensor, self.windows, self.noisy = sensor, windows, noisy

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        # Reading between the samples is what gives the lag a gradient.
        position = (t + LAG * self.sensor.lag) / self.windows.dt
        k = position.floor().long()
        gyr = self.windows.sample(k).lerp(self.windows.sample(k + 1), position - k)
        return gyr + GAIN * gyr @ self.sensor.gain_error.T - BIAS * self.sensor.bias

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor | None:
        if not self.noisy:
            return None
        floor, growth, _ = self.sensor.noise()
        gyr = self.windows.sample((t / self.windows.dt).round().long())
        return torch.hypot(floor, growth * gyr.norm(dim=-1))


def solve(sensor: Sensor, windows: broad.Windows, noisy: bool) -> Tensor:
    sde = Gyroscope(sensor, windows, noisy)
    return son.sdeint(sde, windows.reference[0], windows.ts, method="slem", dt=windows.dt)


def simulate(sensor: Sensor, windows: broad.Windows, paths: int) -> Tensor:
    """What the cameras would see if the model were true, `(paths, len(ts), windows, 3, 3)`."""
    Rs = solve(sensor, windows.select(torch.arange(windows.count).repeat(paths)), noisy=True)
    # Isotropic jitter at the start carries over unchanged, so one draw stands for both ends.
    Rs = Rs @ son.exp(son.hat(sensor.noise()[2] * torch.randn(*Rs.shape[:-1])))
    return Rs.unflatten(1, (paths, windows.count)).movedim(1, 0)


def energy_score(samples: Tensor, reference: Tensor) -> Tensor:
    """`E|X - y| - E|X - X'| / 2` in degrees, averaged over the references after the start."""
    known = reference.isfinite().all(-1).all(-1)
    known[0] = False
    X = broad.rotation_vector(reference[known], samples[:, known]).rad2deg()
    spread = (X[:, None] - X).norm(dim=-1).sum((0, 1)) / (len(X) * (len(X) - 1))
    return (X.norm(dim=-1).mean(0) - spread / 2).mean()


def fit(windows: broad.Windows, steps: int, batch: int) -> Sensor:
    sensor = Sensor()
    optimizer = torch.optim.Adam(sensor.parameters(), lr=0.2, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in (bar := trange(steps, desc="fitting")):
        some = windows.select(torch.randperm(windows.count)[:batch])
        loss = energy_score(simulate(sensor, some, paths=4), some.reference)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        bar.set_postfix(score=f"{loss.item():.3f}", refresh=False)
    return sensor.requires_grad_(False)


def evaluate(sensor: Sensor, windows: broad.Windows, paths: int) -> tuple[Tensor, Tensor]:
    """The errors and the radii of the 90 % region, in degrees, each `(len(ts), windows)`."""
    centre = solve(sensor, windows, noisy=False)
    angles = broad.rotation_vector(centre, simulate(sensor, windows, paths)).norm(dim=-1)
    # A new path is below the k-th smallest with probability k / (paths + 1).
    radii = angles.kthvalue(round(0.9 * (paths + 1)), dim=0).values
    return windows.errors(centre), radii.rad2deg()


def describe(sensor: Sensor, dt: float) -> None:
    lag, (floor, growth, jitter) = LAG * sensor.lag, sensor.noise()
    print(f"lag: {1000 * lag:.2f} ms, or {lag / dt:.2f} samples")
    print("bias:", *(f"{value:.4f}" for value in BIAS * sensor.bias), "rad/s")
    print("gain:", *(f"{value:.4f}" for value in (torch.eye(3) + GAIN * sensor.gain_error).ravel()))
    print(f"noise: hypot({floor:.5f}, {growth:.5f} |gyr|) rad/sqrt(s)")
    print(f"jitter of the reference: {jitter.rad2deg():.3f} deg an axis")


def share(errors: Tensor, radii: Tensor) -> str:
    inside, known = int((errors <= radii).sum()), int(errors.isfinite().sum())
    return f"{inside} of {known} ({100 * inside / known:.0f} %)"


def draw(title: str, ts: Tensor, raw: Tensor, errors: Tensor, radii: Tensor, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    left.plot(ts[1:], broad.rms(raw)[1:], color="C1", label="raw gyroscope")
    left.plot(ts[1:], broad.rms(errors)[1:], color="C0", label="model")
    left.set(xlabel="time in the window (s)", ylabel="RMS error (degrees)", ylim=(0, None))
    left.legend(loc="center right")
    number, end, radius = torch.arange(1, errors.shape[1] + 1), errors[-1], radii[-1]
    right.bar(number.numpy(), radius.numpy(), color="C0", alpha=0.25, label="90 % region")
    right.plot(number[end <= radius], end[end <= radius], "o", color="C0", label="reference inside")
    right.plot(number[end > radius], end[end > radius], "x", color="C3", label="outside")
    right.set(xlabel="window", ylabel="angle from the model at the end (degrees)")
    right.locator_params(axis="x", integer=True)
    right.margins(y=0.2)
    right.legend(loc="upper center", ncols=3, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trial", nargs="?", default="09", help="number or file to test on (09)")
    parser.add_argument("--fit", nargs="+", default=["02", "07"], help="trials to fit on (02 07)")
    parser.add_argument("--data", type=Path, default=broad.FOLDER, help="folder of BROAD trials")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a rough fit, in seconds")
    args = parser.parse_args()
    steps, batch, paths = (60, 12, 49) if args.quick else (500, 48, 499)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    try:
        tested = broad.locate(args.trial, args.data)
        fitted = [broad.locate(name, args.data) for name in args.fit]
        trials = {path.resolve(): broad.read_windows([path]) for path in (*fitted, tested)}
        # The task has only some twenty windows a trial. Overlapping them gives many more.
        training = broad.read_windows(fitted, stride=2 * broad.EVERY)
    except broad.TrialError as error:
        parser.error(str(error))

    sensor = fit(training, steps, batch)
    describe(sensor, training.dt)

    print(f"\n{'':<10}{'RMS error (deg)':>16}{'references inside the 90 % region':>40}")
    print(f"{'':<10}{'raw':>8}{'model':>8}{'at the end':>18}{'all along':>22}  trial")
    for path, windows in trials.items():
        raw = windows.errors(gyroscope_raw.integrate(windows))
        errors, radii = evaluate(sensor, windows, paths)
        role = "fit" if any(map(path.samefile, fitted)) else "held out"
        print(
            f"{role:<10}{broad.rms(raw[-1]):8.2f}{broad.rms(errors[-1]):8.2f}"
            f"{share(errors[-1], radii[-1]):>18}{share(errors[1:], radii[1:]):>22}  {path.stem}"
        )
        if path.samefile(tested):
            picture = (f"{path.stem} ({role})", windows.ts, raw, errors, radii)
    draw(*picture, args.out / "gyroscope_model.png")


if __name__ == "__main__":
    main()
