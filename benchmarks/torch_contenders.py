"""This package, its peers in torch, and the floor."""

from collections.abc import Callable

import torch
import torchsde
from brownian import Increments
from torch import Tensor
from workloads import Contender, Result, Workload, loss

import torchsde_son as son


def _contender(
    work: Workload, sde: son.SOnSDE, solve: Callable[[Tensor, Tensor | None], Tensor]
) -> Contender:
    """`solve` takes the start and perhaps the increments to the final states."""
    R0 = work.start()

    def run(dW: Tensor | None = None) -> Result:
        with torch.set_grad_enabled(work.train):
            R = solve(R0, dW)
        if not work.train:
            return R, None
        sde.zero_grad()
        loss(R).backward()
        return R.detach(), sde.drift_net[0].weight.grad

    return run


def ours(
    work: Workload,
    sde: son.SOnSDE | None = None,
    solve: Callable[..., Tensor] = son.sdeint,
    **arguments: object,
) -> Contender:
    if sde is None:
        sde = work.equation()

    def final(R0: Tensor, dW: Tensor | None) -> Tensor:
        bm = None if dW is None else Increments(dW)
        return solve(sde, R0, [0, 1], bm, dt=work.dt, **arguments)[-1]

    return _contender(work, sde, final)


def built_in(work: Workload) -> Contender:
    if work.train:
        return ours(work, work.networks())
    return ours(work, son.BrownianMotion(work.n, work.sigma))


def _hat(n: int) -> Callable[[Tensor], Tensor]:
    """The faster way for this n: one product with the basis, or one gather."""
    dim = n * (n - 1) // 2
    if n <= 8:
        basis = son.hat(torch.eye(dim)).flatten(1)
        return lambda v: (v @ basis).unflatten(-1, (n, n))
    numbered = son.hat(torch.arange(1, dim + 1)).flatten()
    index = (numbered.abs() - 1).clamp(min=0)
    sign = numbered.sign().float()
    return lambda v: (v.index_select(-1, index) * sign).unflatten(-1, (n, n))


def _loop(work: Workload, turn: Callable[[Tensor], Tensor]) -> Contender:
    """A loop as one would write it by hand. `turn` takes coordinates to rotations."""
    sde = work.equation()
    t = torch.zeros(())

    def final(R: Tensor, dWs: Tensor | None) -> Tensor:
        for step in range(work.steps):
            if dWs is None:
                dW = torch.empty(work.batch, work.dim).normal_(std=work.dt**0.5)
            else:
                dW = dWs[step]
            z = sde.diffusion(t, R) * dW
            if work.train:
                z = z.add(sde.drift(t, R), alpha=work.dt)
            R = R @ turn(z)
        return R

    return _contender(work, sde, final)


def matrix_exp_loop(work: Workload) -> Contender:
    hat = _hat(work.n)
    return _loop(work, lambda z: torch.linalg.matrix_exp(hat(z)))


def cayley_loop(work: Workload) -> Contender:
    hat = _hat(work.n)
    eye = torch.eye(work.n)

    def cayley(z: Tensor) -> Tensor:
        half = hat(z / 2)
        if work.n <= 3:  # the closed form
            scale = 8 / (4 + z.square().sum(-1))[:, None, None]
            return torch.addcmul(eye, torch.baddbmm(half, half, half), scale)
        return torch.linalg.solve(eye - half, eye + half)

    return _loop(work, cayley)


def roma_loop(work: Workload) -> Contender:
    import roma

    return _loop(work, roma.rotvec_to_rotmat)


class FlatEuler(torch.nn.Module):
    """The workload on torchsde's flat state, in the form that calls each network once a step."""

    noise_type = "general"
    sde_type = "ito"

    def __init__(self, work: Workload) -> None:
        super().__init__()
        self.work = work
        self.sde = work.equation()
        self.hat = _hat(work.n)
        # For each coordinate, the two diagonal entries at which its square is -1.
        self.touches = torch.stack([son.vee(_row(work.n, i)).abs() * 2 for i in range(work.n)], 1)

    def f_and_g_prod(self, t: Tensor, y: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        n = self.work.n
        R = y.view(-1, n, n)
        b = self.sde.diffusion(t, R)
        if self.work.train:
            pinning = R * (b.square() @ self.touches)[:, None] / 2
            f = (R @ self.hat(self.sde.drift(t, R)) - pinning).flatten(1)
        else:
            f = -(n - 1) * b**2 / 2 * y
        return f, (R @ self.hat(b * dW)).flatten(1)


def _row(n: int, i: int) -> Tensor:
    """The `(n, n)` matrix with ones in row `i`."""
    return torch.eye(n)[i, :, None].expand(n, n)


def through_torchsde(method: str, work: Workload) -> Contender:
    flat = FlatEuler(work)
    ts = torch.tensor([0, 1], dtype=torch.float64)

    def final(R0: Tensor, dW: Tensor | None) -> Tensor:
        if dW is None:
            bm = torchsde.BrownianInterval(0, 1, (work.batch, work.dim), dt=work.dt)
        else:
            bm = Increments(dW)
        return torchsde.sdeint(flat, R0.flatten(1), ts, bm, method, work.dt)[-1].view(R0.shape)

    return _contender(work, flat.sde, final)


def floor(work: Workload) -> Callable[[], None]:
    """Drawing the normals with torch, or calling the networks forward and backward."""
    sde = work.equation()
    R = work.start().requires_grad_()
    t = torch.zeros(())
    grads = [torch.ones(work.batch, work.dim)] * (2 * work.steps)

    def draw() -> None:
        for _ in range(work.steps):
            torch.randn(work.batch, work.dim)

    def call() -> None:
        sde.zero_grad()
        outputs = [net(t, R) for _ in range(work.steps) for net in (sde.drift, sde.diffusion)]
        torch.autograd.backward(outputs, grads)

    return call if work.train else draw
