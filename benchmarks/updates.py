"""One update `R @ retraction(Z)`, and which retraction is fastest for which n."""

import functools
from collections.abc import Callable, Iterator

import torch
import torch_contenders as in_torch
from measure import side_by_side, table
from torch import Tensor
from workloads import Workload

import torchsde_son as son

MAPS = {
    "matrix_exp": torch.linalg.matrix_exp,
    "tasp": son.tasp,
    "exp": son.exp,
    "cayley": son.cayley,
}


def _update(retraction: Callable[[Tensor], Tensor], R: Tensor, Z: Tensor) -> None:
    turned = R @ retraction(Z)
    if turned.requires_grad:
        torch.autograd.grad(turned, (R, Z), R.detach())


def single(rounds: int) -> None:
    """The comparison that the paper makes, at the size of its steps."""

    def rows() -> Iterator[list[object]]:
        for backward in False, True:
            for batch in 1, 64:
                torch.manual_seed(0)
                Z = son.hat(torch.randn(batch, 50 * 49 // 2, dtype=torch.float64))
                Z *= 0.22 / torch.linalg.matrix_norm(Z, 2, keepdim=True)
                inputs = [x.requires_grad_(backward) for x in (son.exp(10 * Z), Z)]
                jobs = {name: functools.partial(_update, f, *inputs) for name, f in MAPS.items()}
                theirs, *ours = side_by_side(jobs, rounds).values()
                ratios = (f"{time / theirs:.2f}" for time in ours)
                yield [batch, "yes" if backward else "no", 1e3 * theirs, *ratios]

    header = ["batch", "backward", "matrix_exp, ms"]
    header += [f"{name} / matrix_exp" for name in MAPS if name != "matrix_exp"]
    table("E. One update at n = 50, float64, spectral norm 0.22", header, rows())


def methods(rounds: int) -> None:
    """Brownian motion, where nearly all of the time goes to the retraction."""

    def solve(work: Workload, R0: Tensor, method: str) -> None:
        son.sdeint(son.BrownianMotion(work.n, work.sigma), R0, [0, 0.1], method=method, dt=work.dt)

    def rows() -> Iterator[list[object]]:
        for n, batch in {2: 16384, 3: 16384, 4: 1024, 8: 512, 16: 128, 50: 8, 200: 2}.items():
            work = Workload(n, batch, 1000, train=False)
            row: list[object] = [n, batch]
            for dtype in torch.float32, torch.float64:
                R0 = work.start().to(dtype)
                names = "stasp", "slem", "cayley_em"
                jobs = {name: functools.partial(solve, work, R0, name) for name in names}
                stasp, *others = side_by_side(jobs, rounds).values()
                row += [1e3 * stasp, *(f"{time / stasp:.2f}" for time in others)]
            yield row

    columns = ("stasp, ms", "slem / stasp", "cayley_em / stasp")
    header = ["n", "batch", *(f"{dtype} {c}" for dtype in ("float32", "float64") for c in columns)]
    table("The three Euler methods: Brownian motion, 100 steps of 0.001", header, rows())


def kernels(rounds: int) -> None:
    """Where the kernels stop paying. It switches them with a private flag."""
    from torchsde_son._compiler.native import gate

    sizes = [(3, 256), (4, 256), (16, 64), (64, 8), (128, 1), (128, 8), (256, 1), (256, 8)]

    def solve(run: Callable[[None], object], enabled: bool) -> None:
        gate.enabled = enabled
        run(None)
        gate.enabled = True

    def rows() -> Iterator[list[object]]:
        for n, batch in sizes:
            row: list[object] = [n, batch]
            for train in False, True:
                run = in_torch.ours(Workload(n, batch, 20, train), method="slem")
                jobs = {str(on): functools.partial(solve, run, on) for on in (True, False)}
                fast, plain = side_by_side(jobs, rounds).values()
                row.append(plain / fast)
            yield row

    header = ["n", "batch", "Brownian motion", "training step"]
    table("Time of the plain torch path over that of the kernels", header, rows())
