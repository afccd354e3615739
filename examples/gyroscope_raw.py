"""Integrate a real gyroscope with `son.sdeint`, and compare the result with optical tracking.

A sampled signal drives the equation `dR = R hat(gyr(t)) dt`. With one step a sample, "slem" is
exactly `R <- R exp(hat(gyr[k]) dt)`. The rates do not depend on `R`, and saying so lets the solver
take many steps at once. `broad.py` describes the data and the task.
"""

import argparse
from pathlib import Path

import broad
import matplotlib.pyplot as plt
from torch import Tensor
from tqdm import tqdm

import torchsde_son as son

# The task's error in degrees from a plain loop over that formula, for comparison.
EXPECTED = {broad.TRIALS["02"]: 1.60, broad.TRIALS["07"]: 4.52, broad.TRIALS["09"]: 5.07}


class RawGyroscope(son.SOnSDE):
    def __init__(self, windows: broad.Windows) -> None:
        super().__init__(n=3, state_dependent=False)
        self.rates = windows.signal("hold")

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.rates(t)


def integrate(windows: broad.Windows) -> Tensor:
    """The orientations at `windows.ts`, `(len(ts), windows, 3, 3)`."""
    R0 = windows.reference[0]
    return son.sdeint(RawGyroscope(windows), R0, windows.ts, method="slem", dt=windows.dt)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", help="numbers or files (default: 02 07 09)")
    parser.add_argument("--data", type=Path, default=broad.FOLDER, help="folder of BROAD trials")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="only the first trial")
    args = parser.parse_args()
    names = args.trials or list(broad.TRIALS)
    if args.quick:
        names = names[:1]
    try:
        paths = [broad.locate(name, args.data) for name in names]
        trials = {path: broad.read_windows([path]) for path in paths}
    except broad.TrialError as error:
        parser.error(str(error))

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    rows = [f"{'trial':<46}{'windows':>8}{'RMS error':>12}{'expected':>12}"]
    for path, windows in tqdm(trials.items(), desc="integrating", unit="trial"):
        errors = windows.errors(integrate(windows))
        rms = broad.rms(errors)
        row = f"{path.stem:<46}{windows.count:8}{rms[-1]:8.2f} deg"
        if path.name in EXPECTED:
            row += f"{EXPECTED[path.name]:8.2f} deg"
        rows.append(row)
        (line,) = ax.plot(windows.ts, rms, linewidth=2, label=path.stem)
        ax.plot(windows.ts, errors, ".", color=line.get_color(), markersize=3, alpha=0.3)
    print("\n".join(rows))

    ax.set(xlabel="time in the window (s)", ylabel="angle to the reference (degrees)")
    ax.set_title("Raw gyroscope: each window (dots) and their RMS (lines)")
    figure.legend(loc="outside lower center", frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "gyroscope_raw.png", dpi=150)
    print(f"Saved {args.out / 'gyroscope_raw.png'}")


if __name__ == "__main__":
    main()
