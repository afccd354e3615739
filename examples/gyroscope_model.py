"""Learn a gyroscope's drift and diffusion through the solver, and test them on another recording.

The model is `dR = R hat(w(t)) dt + s(t) R hat(dW)`. The drift `w` corrects the measured rate for
gain, bias and a lag behind the cameras. The noise `s` has a floor, and parts that grow with the
rate and with its jolts. The optical reference has a jitter of its own, which is learned too.

The bias differs between recordings. Each one's is inferred from the rest with which it opens, and
every path draws its own from what is then still unknown. The gain differs a little too, and a rest
says nothing about that, so each path also draws a gain.

All of it is fitted at once, by backpropagating the energy score of sampled paths through
`son.sdeint`. The score is least when the paths have the law of the references, and needs no
density. The model's 90 % region is the ball around its noise-free path that holds 90 % of its
sampled paths. `broad.py` describes the data and the task.
"""

import functools
from pathlib import Path

import broad
import gyroscope_raw
import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn
from tqdm import trange

import torchsde_son as son

# Units that make every parameter of order one, so that one learning rate serves them all.
GAIN = 0.003
BIAS = 0.003  # rad/s
LAG = 0.003  # s
NOISE = 0.001  # rad

REST_NOISE = 1e-4  # rad/sqrt(s), of a gyroscope that lies still


class Sensor(nn.Module):
    """The parameters, which start at a gyroscope with no gain error, bias or lag."""

    def __init__(self, gain_spread: float) -> None:
        super().__init__()
        self.gain_error = nn.Parameter(torch.zeros(3, 3))
        self.bias = nn.Parameter(torch.zeros(3))
        self.lag = nn.Parameter(torch.zeros(()))
        self.log_noise = nn.Parameter(torch.zeros(4))
        # Given, since a fit to a few trials absorbs their differences and finds too little.
        self.register_buffer("gain_spread", torch.tensor(gain_spread))
        self.log_bias_spread = nn.Parameter(torch.tensor([0.0, -2.0]))

    def gain(self) -> Tensor:
        return torch.eye(3) + GAIN * self.gain_error

    def noise(self) -> Tensor:
        """The floor of `s`, its growth with the rate and a jolt, and the reference's jitter."""
        return NOISE * self.log_noise.exp()

    def infer_bias(self, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the spread of the bias in each window, given its recording's rest."""
        between, wander = BIAS * self.log_bias_spread.exp()  # between recordings, and within one
        information = rest[:, 3:] / REST_NOISE**2
        variance = 1 / (between**-2 + information)
        mean = BIAS * self.bias + variance * information * (rest[:, :3] - BIAS * self.bias)
        return mean, (variance + wander**2).sqrt()


class Gyroscope(son.SOnSDE):
    """The equation that a sensor gives to a batch of windows."""

    def __init__(self, sensor: Sensor, windows: broad.Windows, noisy: bool) -> None:
        super().__init__(n=3, noise="isotropic", state_dependent=False)
        self.sensor = sensor
        self.noisy = noisy
        self.rates = windows.signal("linear")
        jolts = windows.gyr.diff(dim=0, append=windows.gyr[-1:])
        squares = torch.stack([windows.gyr, jolts], -1).square().sum(-2)
        self.sizes = son.Signal(self.rates.stamps, squares, "hold")

        # Each window draws a bias and a gain of its own. The noise-free model takes their means.
        scale = 1.0 if noisy else 0.0
        mean, spread = sensor.infer_bias(windows.rest)
        self.bias = mean + scale * spread * torch.randn_like(mean)
        self.gain = sensor.gain() + scale * sensor.gain_spread * torch.randn(windows.count, 3, 3)

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        rate = self.rates(t + LAG * self.sensor.lag) - self.bias
        return (self.gain * rate[..., None, :]).sum(-1)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor | None:
        if not self.noisy:
            return None
        squares = self.sensor.noise().square()
        return (squares[0] + self.sizes(t) @ squares[1:3]).sqrt()


def solve(sensor: Sensor, windows: broad.Windows, noisy: bool) -> Tensor:
    sde = Gyroscope(sensor, windows, noisy)
    return son.sdeint(sde, windows.reference[0], windows.ts, method="slem", dt=windows.dt)


def simulate(sensor: Sensor, windows: broad.Windows, paths: int) -> Tensor:
    """What the cameras would see if the model were true, `(paths, len(ts), windows, 3, 3)`."""
    Rs = solve(sensor, windows.select(torch.arange(windows.count).repeat(paths)), noisy=True)
    # Isotropic jitter at the start carries over unchanged, so one draw stands for both ends.
    Rs = Rs @ son.exp(son.hat(sensor.noise()[3] * torch.randn(*Rs.shape[:-1])))
    return Rs.unflatten(1, (paths, windows.count)).movedim(1, 0)


def energy_score(samples: Tensor, reference: Tensor) -> Tensor:
    """`E|X - y| - E|X - X'| / 2` in degrees, averaged over the references after the start."""
    known = reference.isfinite().all(-1).all(-1)
    known[0] = False
    X = broad.rotation_vector(reference[known], samples[:, known]).rad2deg()
    spread = (X[:, None] - X).norm(dim=-1).sum((0, 1)) / (len(X) * (len(X) - 1))
    return (X.norm(dim=-1).mean(0) - spread / 2).mean()


def fit(sensor: Sensor, paths: list[Path], steps: int, batch: int) -> None:
    # The task has only some twenty windows a trial. Overlapping them gives many more.
    windows = broad.read_windows(paths, stride=4 * broad.EVERY)
    optimizer = torch.optim.Adam(sensor.parameters(), lr=0.2, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    bar = trange(steps, desc="fitting")
    for _ in bar:
        some = windows.select(torch.randperm(windows.count)[:batch])
        loss = energy_score(simulate(sensor, some, paths=4), some.reference)
        optimizer.zero_grad()
        (loss + 0.01 * sensor.gain_error.square().sum()).backward()  # few turns say little of gain
        optimizer.step()
        schedule.step()
        bar.set_postfix(score=f"{loss.item():.3f}", refresh=False)


def by_euler(sensor: Sensor, windows: broad.Windows) -> Tensor:
    """The noise-free model by torchsde's Euler method, read as the nearest rotations."""
    sde = Gyroscope(sensor, windows, noisy=False)
    y0 = windows.reference[0].flatten(1)
    ys = torchsde.sdeint(sde, y0, windows.ts, method="euler", dt=windows.dt)
    return son.SpecialOrthogonal().projx(ys.unflatten(-1, (3, 3)))


def evaluate(sensor: Sensor, windows: broad.Windows, paths: int) -> tuple[Tensor, Tensor]:
    """The errors and the radii of the 90 % region, in degrees, each `(len(ts), windows)`."""
    centre = solve(sensor, windows, noisy=False)
    angles = broad.rotation_vector(centre, simulate(sensor, windows, paths)).norm(dim=-1)
    # A new path is below the k-th smallest with probability k / (paths + 1).
    radii = angles.kthvalue(round(0.9 * (paths + 1)), dim=0).values
    return windows.errors(centre), radii.rad2deg()


def describe(sensor: Sensor, windows: broad.Windows) -> None:
    lag = LAG * sensor.lag
    floor, growth, jolt, jitter = sensor.noise()
    biases, _ = sensor.infer_bias(windows.rest)
    print(f"lag: {1000 * lag:.2f} ms, or {lag / windows.dt:.2f} samples")
    print(f"gain: {listed(sensor.gain().ravel())}")
    print(f"noise: hypot({floor:.5f}, {growth:.5f} |gyr|, {jolt:.5f} |its change|) rad/sqrt(s)")
    print(f"jitter of the reference: {jitter.rad2deg():.3f} deg an axis")
    print(f"bias: {listed(biases[0])} rad/s in the last trial")


def listed(values: Tensor) -> str:
    return " ".join(f"{value:.4f}" for value in values)


def share(errors: Tensor, radii: Tensor) -> str:
    """How many of the references lie within their regions."""
    inside = int((errors <= radii).sum())
    known = int(errors.isfinite().sum())
    return f"{inside} of {known} ({100 * inside / known:.0f} %)"


def draw(title: str, ts: Tensor, raw: Tensor, errors: Tensor, radii: Tensor, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    left.plot(ts[1:], broad.rms(raw)[1:], color="C1", label="raw gyroscope")
    left.plot(ts[1:], broad.rms(errors)[1:], color="C0", label="model")
    left.set(xlabel="time in the window (s)", ylabel="RMS error (degrees)", ylim=(0, None))
    left.legend()
    number = torch.arange(1, errors.shape[1] + 1)
    end = errors[-1]
    radius = radii[-1]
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
    parser = broad.command_line(__doc__)
    parser.add_argument(
        "--gain-spread", type=float, default=0.0015, help="of the gain, between recordings (0.0015)"
    )
    args = parser.parse_args()
    make = functools.partial(Sensor, args.gain_spread)
    if args.quick:
        training = functools.partial(fit, steps=60, batch=12)
        paths = 49
    else:
        training = functools.partial(fit, steps=200, batch=32)
        paths = 99
    torch.set_default_dtype(torch.float64)
    rows = []
    shares = []
    try:
        for sensor, path, role in broad.models(args, "gyroscope_model", make, training):
            windows = broad.read_windows([path])
            raw = windows.errors(gyroscope_raw.integrate(windows))
            euler = windows.errors(by_euler(sensor, windows))
            errors, radii = evaluate(sensor, windows, paths)
            shares.append((errors[-1] <= radii[-1]).double().mean())
            final_errors = "".join(f"{broad.rms(x[-1]):8.2f}" for x in (raw, errors, euler))
            at_the_end = share(errors[-1], radii[-1])
            all_along = share(errors[1:], radii[1:])
            rows.append(f"{role:<10}{final_errors}{at_the_end:>18}{all_along:>22}  {path.stem}")
    except broad.TrialError as error:
        parser.error(str(error))

    describe(sensor, windows)
    print(f"\n{'':<10}{'RMS error (deg)':>24}{'references inside the 90 % region':>40}")
    print(f"{'':<10}{'raw':>8}{'model':>8}{'Euler':>8}{'at the end':>18}{'all along':>22}  trial")
    print("\n".join(rows))
    print(f"Mean share inside at the end: {100 * sum(shares) / len(shares):.0f} %")
    draw(f"{path.stem} ({role})", windows.ts, raw, errors, radii, args.out / "gyroscope_model.png")


if __name__ == "__main__":
    main()
