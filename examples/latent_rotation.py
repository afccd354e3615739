"""Fill the gaps in irregularly sampled orientations with a neural SDE on SO(3).

The hidden path across a gap is a Brownian bridge between the two frames that are shown. An encoder
reads the shown frames around it, corrects a spline's drift, and sets the noise. Each gap is one
sample, on its own clock. Training raises the likelihood of the hidden frames under the paths' law.

Three frames in four are hidden, at random. `broad.py` says where to download the data.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import broad
import matplotlib.pyplot as plt
import torch
from scipy.spatial.transform import Rotation, RotationSpline
from torch import Tensor, nn
from tqdm import trange

import torchsde_son as son

EVERY = 5  # samples between frames, which are then 17.5 ms apart; a frame is the unit of time
FRAMES = 40  # in a sequence
SHOWN = 0.25  # the chance that a frame is shown
NEAR = 3  # gaps that the encoder reads on either side


def read_sequences(path: Path, stride: int, every: int = EVERY) -> Tensor:
    """Stretches of movement in which the cameras never lost the sensor, `(FRAMES, count, 3, 3)`."""
    trial = broad.read_trial(path)
    R = torch.from_numpy(trial.reference)
    usable = torch.from_numpy(trial.movement == 1) & R[:, 0, 0].isfinite()
    starts = torch.arange(0, max(len(R) - FRAMES * every, 0), stride)
    index = starts + every * torch.arange(FRAMES)[:, None]
    index = index[:, usable[index].all(0)]
    if not index.numel():
        raise broad.TrialError(f"{path} has no {FRAMES * every} samples of tracked movement.")
    return R.float()[index]


def choose_shown(count: int) -> Tensor:
    """A mask `(FRAMES, count)`. It holds both ends, so that no method has to extrapolate."""
    shown = torch.rand(FRAMES, count) < SHOWN
    shown[0] = True
    shown[-1] = True
    return shown


class Gaps(NamedTuple):
    """Stretches of hidden frames, each between two shown ones. A short one repeats its end."""

    ts: Tensor  # (T, gaps): the numbers of the frames, from one that is shown to the next
    sequence: Tensor  # (gaps,): the sequence in which each lies
    ends: Tensor  # (2, gaps, 3, 3)
    lengths: Tensor  # (gaps, 2 NEAR + 1), of this gap and those around it, or 0 where there is none
    rates: Tensor  # (gaps, 2 NEAR + 1, 3): their mean angular velocities


def find_gaps(R: Tensor, shown: Tensor, draw: int | None = None) -> Gaps:
    """All the gaps, or so many at random. Those favour the long ones, where the errors are."""
    # The shown frames of all sequences in one row. From one sequence to the next, the length is 0.
    sequence, frame = shown.T.nonzero().T
    frames = R[frame, sequence]
    lengths = frame.diff().clamp(min=0).float()
    rates = broad.rotation_vector(frames[:-1], frames[1:]) / lengths.clamp(min=1)[:, None]

    chosen = (lengths > 1).nonzero()[:, 0]
    if draw:
        chosen = chosen[torch.multinomial(lengths[chosen] ** 2, draw)]
    wanted = chosen[:, None] + torch.arange(-NEAR, NEAR + 1)
    near = wanted.clamp(0, len(lengths) - 1)
    present = (near == wanted) & (sequence[near] == sequence[chosen, None])

    steps = torch.arange(int(lengths[chosen].max()) + 1)
    return Gaps(
        ts=torch.minimum(frame[chosen] + steps[:, None], frame[chosen + 1]),
        sequence=sequence[chosen],
        ends=frames[torch.stack([chosen, chosen + 1])],
        lengths=torch.where(present, lengths[near], 0),
        rates=rates[near],
    )


def cubic_push(gaps: Gaps, changes: Tensor) -> Tensor:
    """The push that bends a bridge into a natural cubic spline, which the network then corrects.

    `changes` are `gaps.rates` less each gap's own rate. The result is `(T, gaps, 3)`.
    """
    # The spline's rates at the shown frames solve a tridiagonal system.
    identity = torch.eye(2 * NEAR + 2)
    ends = identity[:-1] + identity[1:]  # the two frames of each gap
    stiffness = torch.where(gaps.lengths > 0, 1 / gaps.lengths, 1e-6)[..., None]
    system = ends.T @ (stiffness * ends) + ends.T @ stiffness * identity
    rates = torch.linalg.solve(system, 3 * ends.T @ (stiffness * changes))

    left = (gaps.ts[-1] - gaps.ts)[..., None]
    share = 1 - left / gaps.lengths[:, NEAR, None]
    bend = share * ((1 - share) * rates[:, NEAR] - share * rates[:, NEAR + 1])
    return (left - 1) * bend.diff(dim=0, append=bend[-1:])


class Bridge(son.SOnSDE):
    """`dR = R hat((log(R^T end) / time left + push) dt + noise dW)`. With no push it is SLERP."""

    def __init__(self, width: int = 128) -> None:
        super().__init__(n=3, noise="isotropic")
        count = 2 * NEAR + 1
        self.encoder = nn.Sequential(
            nn.Linear(count * (count + 2) + 2, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 3 * (2 * count + 1)),
        )
        for parameter in self.encoder[-1].parameters():
            nn.init.zeros_(parameter)
        self.log_jitter = nn.Parameter(torch.tensor(-7.0))  # of the cameras

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        left = (self.last - t).clamp(min=1)[:, None]
        return son.vee(son.log(R.mT @ self.end)) / left + self.plan(t)[:, :3]

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return self.plan(t)[:, 3] * self.noisy

    def encode(self, gaps: Gaps) -> Tensor:
        """The push and the noise for each step, `(T, gaps, 4)`."""
        own = gaps.rates[:, NEAR, None]
        present = gaps.lengths > 0
        changes = (gaps.rates - own) * present[..., None]

        # The network reads inner products and weighs vectors, so no axis is special to it.
        size = changes.square().sum((1, 2), keepdim=True).sqrt() + 1e-4
        vectors = changes / size
        vectors[:, NEAR, None] = own / (own.norm(dim=2, keepdim=True) + size)
        speeds = torch.cat([size[:, 0], own.norm(dim=2) + 1e-4], 1).log() / 2 + 2
        products = 3 * (vectors @ vectors.mT).flatten(1)
        inputs = [products, gaps.lengths.log1p() - 1.5, present, speeds]
        outputs = self.encoder(torch.cat(inputs, 1)).unflatten(1, (3, -1))

        # Its outputs are the coefficients of parabolas over the gap: the weights, and the noise.
        length = gaps.lengths[:, NEAR]
        share = 2 * (gaps.ts - gaps.ts[0]) / length - 1
        each = (torch.stack([share**0, share, share**2], -1)[..., None] * outputs).sum(-2)
        turns = torch.cat([changes, torch.linalg.cross(changes, own) * length[:, None, None]], 1)
        push = (each[..., :-1, None] * turns).sum(-2) * ((1 - share) / 2)[..., None]
        noise = each[..., -1:].exp() * (size[:, 0] + 1e-3) / 8
        return torch.cat([cubic_push(gaps, changes) + push, noise], -1)

    def forward(self, gaps: Gaps, draws: int) -> tuple[Tensor, Tensor]:
        """The noise-free path, `(T, gaps, 3, 3)`, and each drawn path's turn away from it."""
        ts = gaps.ts[:, None].float()
        self.plan = son.Signal(gaps.ts, self.encode(gaps), "hold")
        # The batch is `(draws + 1, gaps)`, which the equation sees flat. The first has no noise.
        self.end = gaps.ends[1].repeat(draws + 1, 1, 1)
        self.last = ts[-1, 0].repeat(draws + 1)
        self.noisy = (torch.arange(draws + 1) > 0).repeat_interleave(len(gaps.sequence))
        R0 = gaps.ends[0].expand(draws + 1, -1, -1, -1)
        Rs = son.sdeint(self, R0, ts, method="slem", dt=1, options={"compile": True})
        turns = broad.rotation_vector(Rs[:, :1], Rs[:, 1:])
        return Rs[:, 0], turns + self.log_jitter.exp() * torch.randn_like(turns)


def hidden(gaps: Gaps) -> Tensor:
    """Which of `gaps.ts` are hidden frames."""
    return (gaps.ts > gaps.ts[0]) & (gaps.ts < gaps.ts[-1])


def fit(model: Bridge, paths: list[Path], steps: int, batch: int = 256) -> None:
    # Other frame rates stand in for slower and faster motions than these trials have.
    sequences = torch.cat([read_sequences(p, 17, every) for p in paths for every in (4, 5, 7)], 1)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=steps)
    for _ in trange(steps, desc="fitting"):
        R = sequences[:, torch.randint(sequences.shape[1], (batch,))]
        if torch.rand(()) < 0.5:
            R = R.flip(0)  # a motion played backwards is one too
        gaps = find_gaps(R, choose_shown(batch), draw=batch)  # one size, and so one kernel
        centre, turns = model(gaps, draws=7)
        which = hidden(gaps)
        scale = turns.square().mean((1, 3))[which].sqrt()
        law = son.WrappedNormal(centre[which], scale[:, None], validate_args=False)
        # Weighing by the scale makes the large errors count, as they do in a root mean square.
        loss = -(law.log_prob(R[gaps.ts, gaps.sequence][which]) * scale.detach()).mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
        schedule.step()


def by_euler(model: Bridge, gaps: Gaps) -> Tensor:
    """The noise-free path by Euclidean Euler steps, each projected on the group."""
    model(gaps, draws=0)  # prepares the drift for these gaps
    Rs = [gaps.ends[0]]
    for t in gaps.ts[:-1].float():
        R = Rs[-1]
        Rs.append(son.SpecialOrthogonal().projx(R + R @ son.hat(model.drift(t, R))))
    return torch.stack(Rs)


def by_spline(R: Tensor, shown: Tensor) -> Tensor:
    """SciPy's cubic spline, which unlike SLERP knows that the angular velocity is continuous."""
    frames = torch.arange(FRAMES)
    filled = []
    for sequence, mask in zip(R.unbind(1), shown.unbind(1), strict=True):
        curve = RotationSpline(frames[mask].numpy(), Rotation.from_matrix(sequence[mask].numpy()))
        filled.append(torch.from_numpy(curve(frames.numpy()).as_matrix()))
    return torch.stack(filled, 1).float()


class Filled(NamedTuple):
    """The sequences of a trial, and how their gaps were filled."""

    R: Tensor  # (FRAMES, count, 3, 3)
    shown: Tensor  # (FRAMES, count)
    gaps: Gaps
    centre: Tensor  # (T, gaps, 3, 3): the model's noise-free path
    turns: Tensor  # (T, 99, gaps, 3): from there to its drawn paths
    spline: Tensor  # (T, gaps, 3, 3)


def fill(model: Bridge, path: Path) -> Filled:
    torch.manual_seed(1)
    R = read_sequences(path, FRAMES * EVERY)
    shown = choose_shown(R.shape[1])
    gaps = find_gaps(R, shown)
    centre, turns = model(gaps, draws=99)
    spline = by_spline(R, shown)[gaps.ts, gaps.sequence]
    return Filled(R, shown, gaps, centre, turns, spline)


def score(model: Bridge, filled: Filled) -> Tensor:
    """The RMS errors of the model, of Euler and of the spline, and the share inside the region."""
    gaps = filled.gaps
    which = hidden(gaps)
    truth = filled.R[gaps.ts, gaps.sequence]
    estimates = [filled.centre, by_euler(model, gaps), filled.spline]
    errors = [broad.rotation_vector(x, truth).norm(dim=-1)[which] for x in estimates]
    radii = filled.turns.norm(dim=-1).kthvalue(90, dim=1).values[which]
    percent_inside = 100 * (errors[0] <= radii).float().mean()
    degrees = [broad.rms(x).rad2deg() for x in errors]
    return torch.stack([*degrees, percent_inside])


def draw(filled: Filled, trial: str, file: Path) -> None:
    """Three sequences, chosen by how far they move and not by how well they are filled."""
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    order = broad.rotation_vector(filled.R[:-1], filled.R[1:]).norm(dim=-1).sum(0).argsort()
    for ax, percentile in zip(axes, (30, 60, 90), strict=True):
        draw_sequence(ax, filled, order[len(order) * percentile // 100])
        ax.set_title(f"Trial {trial}, {percentile}th percentile of movement")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=150)


def draw_sequence(ax: plt.Axes, filled: Filled, index: Tensor) -> None:
    """The turn from the middle frame, about the axis along which it varies most."""
    frames = filled.R[:, index]
    shown = filled.shown[:, index]
    own = filled.gaps.sequence == index
    middle = frames[FRAMES // 2]
    axis = broad.rotation_vector(middle, frames).var(0).argmax()

    def degrees(R: Tensor) -> Tensor:
        return broad.rotation_vector(middle, R)[..., axis].rad2deg()

    real = degrees(frames)
    ours = degrees(filled.centre[:, own])
    theirs = degrees(filled.spline[:, own])
    drawn = degrees(filled.centre[:, None, own] @ son.exp(son.hat(filled.turns[:, :, own])))
    band = drawn.quantile(torch.tensor([0.05, 0.95]), dim=1)
    band = band.where(hidden(filled.gaps)[:, own], ours)

    ts = filled.gaps.ts[:, own].T.flatten()
    ax.fill_between(ts, *band.mT.flatten(1), alpha=0.25, label="90 % of its paths")
    ax.plot(ts, ours.T.flatten(), label="the model")
    ax.plot(ts, theirs.T.flatten(), "--", label="cubic spline")
    ax.plot(real, "k.", markersize=3, label="hidden")
    ax.plot(torch.arange(FRAMES)[shown], real[shown], "ko", label="shown")
    ax.set(xlabel="frame", ylabel=f"turn about {'xyz'[axis]} (degrees)")


def main() -> None:
    parser = broad.command_line(__doc__)
    args = parser.parse_args()
    training = functools.partial(fit, steps=150 if args.quick else 1500)
    rows = {}
    try:
        for model, path, role in broad.models(args, "latent_rotation", Bridge, training):
            filled = fill(model, path)
            rows[role, path.stem] = score(model, filled)
    except broad.TrialError as error:
        parser.error(str(error))

    rows["mean", ""] = torch.stack(list(rows.values())).mean(0)
    print("RMS angle to the hidden frames in degrees, and the share inside the 90 % region")
    print(f"{'':<10}{'model':>8}{'Euler':>8}{'spline':>8}{'inside':>8}  trial")
    for (role, name), row in rows.items():
        errors = "".join(f"{x:8.2f}" for x in row[:3])
        print(f"{role:<10}{errors}{row[3]:6.0f} %  {name}")
    draw(filled, path.stem[:2], args.out / "latent_rotation.png")


if __name__ == "__main__":
    main()
