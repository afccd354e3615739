"""Fill the gaps in irregularly sampled orientations with a latent SDE on SO(3).

The latent state is an orientation and its angular velocity. In the prior, random torques drive the
velocity. The posterior adds a torque that an encoder derives from the frames it is shown, and
`logqp=True` gives the KL divergence between the two for the ELBO.

The model is fitted to BROAD trials 02 and 07 and scored on trial 09, with three frames in four
hidden. It is trained twice, from the same weights, batches and Brownian paths: on the group, and
with torchsde's Euclidean Euler method. `broad.py` says where to download the data.
"""

import argparse
from pathlib import Path

import broad
import matplotlib.pyplot as plt
import torch
import torchsde
from scipy.spatial.transform import Rotation, RotationSpline
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence
from tqdm import trange

import torchsde_son as son

EVERY = 5  # samples between frames, which are then 17.5 ms apart; a frame is the unit of time
FRAMES = 40  # in a sequence
SHOWN = 0.25  # the chance that a frame is shown
NEAR = 3  # shown frames that the encoder reads on either side
SO3 = son.SpecialOrthogonal()


def read_sequences(path: Path, stride: int) -> Tensor:
    """Stretches of movement in which the cameras never lost the sensor, `(FRAMES, count, 3, 3)`."""
    _, quaternions, movement, _ = broad.read_trial(path)
    quaternions, movement = torch.from_numpy(quaternions), torch.from_numpy(movement)
    usable = (movement == 1) & (quaternions.norm(dim=1) > 0)
    index = torch.arange(0, max(len(usable) - FRAMES * EVERY, 0), stride)
    index = index + EVERY * torch.arange(FRAMES)[:, None]
    index = index[:, usable[index].all(0)]
    if not index.numel():
        raise broad.TrialError(f"{path} has no {FRAMES * EVERY} samples of tracked movement.")
    R = Rotation.from_quat(quaternions[index.flatten()].roll(-1, 1)).as_matrix()  # scalar last
    return torch.from_numpy(R).float().unflatten(0, index.shape)


def choose_shown(count: int) -> Tensor:
    """A mask `(FRAMES, count)`. It holds both ends, so that no method has to extrapolate."""
    shown = torch.rand(FRAMES, count) < SHOWN
    shown[[0, -1]] = True
    return shown


def neighbours(R: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, the `2 NEAR` shown frames around it, and how much later than it they are."""
    in_order = (~shown).byte().argsort(dim=0, stable=True)
    rank = shown.cumsum(0)[..., None] + torch.arange(-NEAR, NEAR)
    sequence = torch.arange(shown.shape[1])[:, None]
    frame = in_order[rank.clamp(min=0).minimum(shown.sum(0)[:, None] - 1), sequence]
    return R[frame, sequence], (frame - torch.arange(FRAMES)[:, None, None]).float()


def slerp(near: Tensor, lags: Tensor) -> Tensor:
    before, after = near[:, :, NEAR - 1], near[:, :, NEAR]
    fraction = -lags[..., NEAR - 1] / (lags[..., NEAR] - lags[..., NEAR - 1]).clamp(min=1)
    return before @ son.exp(fraction[..., None, None] * son.log(before.mT @ after))


def spline(R: Tensor, shown: Tensor) -> Tensor:
    """SciPy's cubic spline, which unlike SLERP knows that the angular velocity is continuous."""
    frames, filled = torch.arange(FRAMES), []
    for sequence, mask in zip(R.unbind(1), shown.unbind(1), strict=True):
        curve = RotationSpline(frames[mask].numpy(), Rotation.from_matrix(sequence[mask].numpy()))
        filled.append(torch.from_numpy(curve(frames.numpy()).as_matrix()))
    return torch.stack(filled, 1).float()


class Encoder(nn.Module):
    """Proposes a path, as a correction to SLERP, and says how firmly to follow it."""

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        last = nn.Linear(width, 2 * NEAR + 2)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        first = nn.Linear(4 * NEAR + (2 * NEAR) ** 2, width)
        self.net = nn.Sequential(first, nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last)

    def forward(self, R: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
        near, lags = neighbours(R, shown)
        base = slerp(near, lags)
        turns = broad.rotation_vector(base[:, :, None], near)
        # The network reads inner products and weighs the turns, so no axis is special to it.
        size = turns.square().mean((-2, -1), keepdim=True).sqrt() + 1e-3
        products = (turns / size) @ (turns / size).mT / 3
        inputs = torch.cat([lags.abs().log1p() - 1.5, products.flatten(-2), lags / 10], -1)
        weights, gains = self.net(inputs).split([2 * NEAR, 2], -1)
        correction = (weights[..., None] * turns).sum(-2) * ~shown[..., None]
        return base @ son.exp(son.hat(correction)), gains.sigmoid()


class LatentRotation(son.SOnSDE):
    """`dR = R hat(w dt + noise)` and `dw = torque dt + noise`, with the parts of its ELBO."""

    def __init__(self, on_group: bool) -> None:
        super().__init__(n=3, noise="diagonal", vector_dim=3)
        self.on_group, self.encoder = on_group, Encoder()
        self.friction = nn.Parameter(torch.zeros(3))
        self.log_noise = nn.Parameter(torch.tensor([[0.003] * 3, [0.02] * 3]).log())
        # The spread of a measurement, and of the first velocity in the posterior and the prior.
        self.log_spreads = nn.Parameter(torch.tensor([0.1, 0.02, 0.1]).log())

    def prior_drift(self, t: Tensor, R: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return w, -self.friction * w

    def drift(self, t: Tensor, R: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        guide, velocity, acceleration, stiffness, damping = self.plan[round(float(t))]
        # On the group the norm is constant. Euler's state grows, and its feedback would too.
        offset = R.mT @ guide / torch.linalg.matrix_norm(R, keepdim=True)
        pull = son.vee(offset - offset.mT)
        return w, acceleration + damping * (velocity - w + stiffness * pull)

    def diffusion(self, t: Tensor, R: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        return self.log_noise.exp().unbind()

    def posterior(self, R: Tensor, shown: Tensor) -> tuple[Tensor, Tensor]:
        """Paths given the shown frames of `R`, and their KL divergence from the prior."""
        guide, gains = self.encoder(R, shown)
        velocity = broad.rotation_vector(guide[:-1], guide[1:])
        acceleration = velocity.diff(dim=0, append=velocity[-1:])
        parts = guide[:-1], velocity, acceleration, *gains[:-1].split(1, -1)
        self.plan = list(zip(*parts, strict=True))

        _, narrow, wide = self.log_spreads.exp()
        start = Normal(velocity[0], narrow)
        R0, w0, ts = R[0], start.rsample(), torch.arange(float(FRAMES))
        entropy = int(torch.randint(2**31, ()))
        bm = torchsde.BrownianInterval(ts[0], ts[-1], (len(R0), 6), entropy=entropy, dt=1.0)
        if self.on_group:
            # A frame can turn by 25 degrees, which "slem" takes in one exact step.
            (paths, _), kl = son.sdeint(self, (R0, w0), ts, bm, "slem", dt=1.0, logqp=True)
        else:
            y0 = torch.cat([R0.flatten(1), w0], 1)
            ys, kl = torchsde.sdeint(self, y0, ts, bm, "euler", dt=1.0, logqp=True)
            paths = ys[..., :9].unflatten(-1, (3, 3))
        return paths, kl.sum(0) + kl_divergence(start, Normal(0.0, wide)).sum(-1)

    def elbo(self, R: Tensor, shown: Tensor) -> Tensor:
        """Per frame. The hidden frames count too, which teaches the encoder to fill gaps."""
        paths, kl = self.posterior(R, shown)
        # Euler's paths are read as their nearest rotations, so leaving the group is not punished.
        residuals = broad.rotation_vector(paths if self.on_group else SO3.projx(paths), R)
        likelihood = Normal(0.0, self.log_spreads[0].exp()).log_prob(residuals[1:]).sum((0, 2))
        return (likelihood - kl).mean() / (FRAMES - 1)


def fit(sequences: Tensor, on_group: bool, steps: int, batch: int = 64) -> LatentRotation:
    torch.manual_seed(0)
    model = LatentRotation(on_group)
    scales = [model.friction, model.log_noise, model.log_spreads]
    optimizer = torch.optim.Adam([{"params": model.encoder.parameters()}, {"params": scales}])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [1e-2, 3e-2], total_steps=steps)
    for _ in (bar := trange(steps, desc="on SO(3)" if on_group else "Euclidean Euler")):
        R = sequences[:, torch.randint(sequences.shape[1], (batch,))]
        elbo = model.elbo(R, choose_shown(batch))
        optimizer.zero_grad()
        (-elbo).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        bar.set_postfix(elbo=f"{elbo.item():.2f}", refresh=False)
    return model


@torch.no_grad()
def sample(model: LatentRotation, R: Tensor, shown: Tensor, draws: int) -> Tensor:
    """Posterior paths, `(draws, *R.shape)`."""
    torch.manual_seed(2)
    return torch.stack([model.posterior(R, shown)[0] for _ in range(draws)])


def draw(R: Tensor, shown: Tensor, fills: dict[str, Tensor], paths: Tensor, file: Path) -> None:
    """Three sequences, chosen by how far they move and not by how well they are filled."""
    travel = broad.rotation_vector(R[:-1], R[1:]).norm(dim=-1).sum(0)
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for ax, percentile in zip(axes, (30, 60, 90), strict=True):
        i = travel.argsort()[len(travel) * percentile // 100]
        centre, frames = SO3.projx(R[:, i].mean(0)), torch.arange(FRAMES)
        turns = broad.rotation_vector(centre, R[:, i]).rad2deg()
        axis = turns.var(0).argmax()
        cloud = broad.rotation_vector(centre, paths[:, :, i])[..., axis].rad2deg()
        band = cloud.quantile(torch.tensor([0.05, 0.95]), dim=0)
        ax.fill_between(frames, *band, alpha=0.2, label="90 % of its paths on SO(3)")
        for (name, fill), style in zip(fills.items(), ("-", "--", "-", ":"), strict=True):
            turn = broad.rotation_vector(centre, fill[:, i])[:, axis].rad2deg()
            ax.plot(turn, style, label=name)
        ax.plot(turns[:, axis], "k.", markersize=3, label="hidden")
        ax.plot(frames[shown[:, i]], turns[shown[:, i], axis], "ko", label="shown")
        ax.set(xlabel="frame", ylabel=f"turn about {'xyz'[axis]} (degrees)")
        ax.set_title(f"Held out, {percentile}th percentile of movement")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=150)


def compare(training: Tensor, R: Tensor, steps: int, draws: int, file: Path) -> None:
    torch.manual_seed(1)
    shown = choose_shown(R.shape[1])
    paths = {
        name: sample(fit(training, on_group, steps), R, shown, draws)
        for name, on_group in {"latent SDE on SO(3)": True, "latent SDE, Euler": False}.items()
    }
    fills = {name: SO3.projx(SO3.projx(each).mean(0)) for name, each in paths.items()}
    fills |= {"SLERP": slerp(*neighbours(R, shown)), "cubic spline": spline(R, shown)}

    print(f"Angle in degrees to {(~shown).sum()} hidden frames of {R.shape[1]} held-out sequences")
    print(f"{'method':<22}{'RMS':>8}{'mean':>8}{'median':>8}{'largest |R^T R - I|_F':>24}")
    for name, fill in fills.items():
        angles = broad.rotation_vector(fill, R)[~shown].norm(dim=-1).rad2deg()
        raw = paths.get(name, fill)
        defect = torch.linalg.matrix_norm(raw.mT @ raw - torch.eye(3)).max()
        errors = f"{broad.rms(angles):8.2f}{angles.mean():8.2f}{angles.median():8.2f}"
        print(f"{name:<22}{errors}{defect:24.1e}")
    draw(R, shown, fills, paths["latent SDE on SO(3)"], file)
    print(f"Saved {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=broad.DOWNLOAD)
    parser.add_argument("--data", type=Path, default=broad.FOLDER, help="folder of BROAD trials")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a few steps of training")
    args = parser.parse_args()
    try:
        training = [read_sequences(broad.locate(name, args.data), 7) for name in ("02", "07")]
        held_out = read_sequences(broad.locate("09", args.data), FRAMES * EVERY)
    except broad.TrialError as error:
        parser.error(str(error))
    steps, draws = (25, 8) if args.quick else (400, 64)
    compare(torch.cat(training, 1), held_out, steps, draws, args.out / "latent_rotation.png")


if __name__ == "__main__":
    main()
