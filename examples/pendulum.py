"""Read a pendulum's angle from a noisy film, with a latent SDE on the sphere in 16 dimensions.

The benchmark is that of Zeng, Graf and Kwitt, "Latent SDEs on Homogeneous Spaces" (2023). The model
is in `pendulum_model.py`, and `pendulum_data.py` makes the films, so nothing is downloaded.

    python examples/pendulum.py                            # trains, saves, and scores new films
    python examples/pendulum.py FILE.npz --load MODEL.pt   # scores the films in a file

The last word of the output is the mean squared error in thousandths, from one sampled path.
"""

import argparse
import copy
import math
import pickle
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pendulum_data
import torch
from pendulum_data import FRAME_TIME, FRAMES, Films
from pendulum_model import CONTEXT, Decoder, Encoder, LatentSDE, loss
from torch import Tensor, nn
from torch.distributions import Laplace
from tqdm import trange

EPOCHS = 50
BATCH = 32
PATHS = 8  # that are sampled for a band


class WithoutSDE(nn.Module):
    """For comparison: the same encoder, whose context goes straight to the decoder."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.decoder = Decoder(CONTEXT)

    def forward(self, images: Tensor, index: Tensor, horizon: Tensor) -> tuple[Laplace, Tensor]:
        context = self.encoder(images, index, horizon)
        return self.decoder(context, index), torch.zeros(len(images))


def train(model: nn.Module, films: Films, validation: Films, epochs: int, augment: bool) -> None:
    """Scores `validation` after every fifth epoch, and leaves the model as it was at its best."""
    optimiser = torch.optim.AdamW(
        model.parameters(), betas=(0.9, 0.98), weight_decay=0.1, fused=True
    )
    steps = epochs * math.ceil(len(films.images) / BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps, pct_start=0.1)
    least_error = math.inf
    best = copy.deepcopy(model.state_dict())
    progress = trange(epochs, desc="Training")
    for epoch in progress:
        for batch in films.batches(BATCH, shuffle=True):
            if augment:
                batch = pendulum_data.augment(batch)
            optimiser.zero_grad()
            loss(model, batch).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        if (epochs - 1 - epoch) % 5:
            continue
        error = squared_errors(predict(model, validation), validation).mean().item()
        progress.set_postfix(validation=f"{error:.2e}")
        if error < least_error:
            least_error = error
            best = copy.deepcopy(model.state_dict())
    model.load_state_dict(best)


@torch.no_grad()
def predict(model: nn.Module, films: Films, horizon: int = FRAMES, paths: int = 1) -> Laplace:
    """The targets' law along sampled paths, `(paths, films, kept, 2)`, seen up to `horizon`."""
    locs = []
    scales = []
    for rows in torch.arange(len(films.images)).repeat(paths).split(2 * BATCH):
        law, _ = model(films.images[rows], films.index[rows], torch.full((len(rows),), horizon))
        locs.append(law.loc)
        scales.append(law.scale)
    shape = (paths, *films.targets.shape)
    return Laplace(torch.cat(locs).view(shape), torch.cat(scales).view(shape))


def squared_errors(law: Laplace, films: Films) -> Tensor:
    """Those of the first path alone, as the benchmark asks."""
    return (law.mean[0] - films.targets).square()


def inside_band(law: Laplace, films: Films) -> Tensor:
    """1 where a target is in the middle 90 % of the mixture of the paths' laws, and else 0."""
    ranks = law.cdf(films.targets).mean(0)
    return ((ranks - 0.5).abs() < 0.45).float()


def calibrate(model: nn.Module, validation: Films) -> None:
    """Narrow or widen the decoder's laws, so that the bands hold 90 % of these targets.

    Training leaves them too wide: its films are blanker, and its errors include the paths' spread.
    """
    law = predict(model, validation, paths=PATHS)
    factors = torch.linspace(0.3, 1.5, 25)
    shares = [inside_band(Laplace(law.loc, x * law.scale), validation).mean() for x in factors]
    model.decoder.unit *= factors[(torch.stack(shares) - 0.9).abs().argmin()]


def report(model: nn.Module, films: Films) -> None:
    estimate = predict(model, films, paths=PATHS)
    error = squared_errors(estimate, films).mean()
    inside = inside_band(estimate, films).mean()

    unseen = films.index >= FRAMES // 2
    if unseen.any():
        forecast = predict(model, films, horizon=FRAMES // 2, paths=PATHS)
        forecast_error = squared_errors(forecast, films)[unseen].mean()
        forecast_inside = inside_band(forecast, films)[unseen].mean()
        print(f"Forecast of the second half, error in thousandths: {1000 * forecast_error:.1f}")
        print(f"Per cent of that half inside the forecast's band: {100 * forecast_inside:.1f}")
    else:
        print("Forecast of the second half: none, since no frame lies in it.")
    print(f"Per cent of all targets inside the band, with the whole film seen: {100 * inside:.1f}")
    print(f"Mean squared error in thousandths: {1000 * error:.3f}")


def angle_band(model: nn.Module, film: Films, horizon: int) -> np.ndarray:
    """The 5 %, 50 % and 95 % points of the predicted angle less the true one, `(3, kept)`."""
    draws = predict(model, film, horizon, paths=128).sample((32,))
    sine, cosine = draws.flatten(0, 2).unbind(-1)
    true_sine, true_cosine = film.targets[0].unbind(-1)
    errors = torch.angle(torch.complex(cosine, sine) / torch.complex(true_cosine, true_sine))
    return np.quantile(errors.numpy(), [0.05, 0.5, 0.95], axis=0)


def draw(model: nn.Module, films: Films, path: Path) -> None:
    """Of the first 20 films, the one that differs most between its clear and its blank frames."""
    brightness = films.images[:20].float().mean((-2, -1))
    film = films.select(brightness.std(1, correction=0).argmax()[None])
    index = film.index[0].numpy()
    seconds = FRAME_TIME * index
    sine, cosine = film.targets[0].numpy().T
    truth = np.unwrap(np.arctan2(sine, cosine))
    figure, (strip, angles, errors) = plt.subplots(
        3, sharex=True, height_ratios=[1, 4, 3], figsize=(9, 5.6), layout="constrained"
    )

    width = 1 / 16
    for left in np.arange(0, 1, width):
        nearest = np.abs(seconds - left - width / 2).argmin()
        extent = (left, left + 0.96 * width, 0, 1)
        strip.imshow(
            film.images[0, nearest].numpy(), "gray", vmin=0, vmax=255, extent=extent, aspect="auto"
        )
    strip.set(xlim=(0, 1), yticks=[], ylabel="frames")

    low, middle, high = truth + angle_band(model, film, FRAMES // 2)
    later = index >= FRAMES // 2
    label = "forecast from the first half, with its 90 % band"
    angles.fill_between(seconds[later], low[later], high[later], color="C1", alpha=0.3, linewidth=0)
    angles.plot(seconds[later], middle[later], "C1", label=label)

    low, middle, high = angle_band(model, film, FRAMES)
    angles.plot(seconds, truth + middle, "C0", label="estimate from the whole film")
    angles.plot(seconds, truth, "k.", markersize=4, label="true angle")
    angles.set(ylabel="angle (rad)")
    angles.legend()

    errors.fill_between(seconds, low, high, color="C0", alpha=0.3, linewidth=0, label="90 % band")
    errors.plot(seconds, middle, "C0")
    errors.plot(seconds, np.zeros_like(seconds), "k.", markersize=4)
    errors.set(xlabel="time (s)", ylabel="estimate − truth (rad)")
    errors.legend()
    figure.savefig(path, dpi=130)


def load(path: Path) -> nn.Module:
    try:
        weights = dict(torch.load(path))
        model = LatentSDE() if "first_state.weight" in weights else WithoutSDE()
        model.load_state_dict(weights)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from None
    except (pickle.UnpicklingError, EOFError, LookupError, RuntimeError, TypeError, ValueError):
        raise ValueError(f"{path} is not a saved model of this example.") from None
    return model


def fit(args: argparse.Namespace) -> nn.Module:
    """Train a new model as the command line says, and save it."""
    model = WithoutSDE() if args.no_sde else LatentSDE()
    films = pendulum_data.generate(2000, seed=3 * args.seed)
    validation = pendulum_data.generate(args.held_out, seed=3 * args.seed + 1)
    start = time.process_time()
    train(model, films, validation, args.epochs, augment=not args.no_augmentation)
    calibrate(model, validation)
    path = args.out / "pendulum.pt"
    torch.save(model.state_dict(), path)
    print(f"Trained in {time.process_time() - start:.0f} s of CPU time. Saved {path}")
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, nargs="?", help="films to score, in place of new ones")
    parser.add_argument("--load", type=Path, help="a saved model, in place of training one")
    parser.add_argument("--seed", type=int, default=0, help="for the films, weights and paths")
    parser.add_argument("--no-sde", action="store_true", help="train the encoder without an SDE")
    parser.add_argument("--no-augmentation", action="store_true", help="train on the plain films")
    parser.add_argument("--quick", action="store_true", help="a run of seconds")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the results")
    args = parser.parse_args()
    if args.seed < 0:
        parser.error("--seed must not be negative.")
    args.epochs = 2 if args.quick else EPOCHS
    args.held_out = 64 if args.quick else 1000

    try:
        if args.file:
            films = pendulum_data.read(args.file)
        else:
            films = pendulum_data.generate(args.held_out, seed=3 * args.seed + 2)
        model = load(args.load) if args.load else None
    except ValueError as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)
    if model is None:
        torch.manual_seed(args.seed)
        model = fit(args)

    torch.manual_seed(args.seed)  # so that a loaded model repeats its score
    report(model, films)
    draw(model, films, args.out / "pendulum.png")


if __name__ == "__main__":
    main()
