"""Feeds every route to a kernel odd tensors. `test_gate.py` runs it in a child process.

Each case must give the twin's result or an exception. Outputs lie between guard zones, and start as
NaN, so a write outside one or an entry left out shows.
"""

import math
import random
import sys
import warnings

import torch
from support import plain_torch, rotations, skews

import torchsde_son as son
from torchsde_son._compiler.native import gate

GUARD = 256  # numbers on each side of an output
MARK = 12345.0
zones = []  # the outputs of one case, with their guards


def allocate(shape, strides, dtype):
    whole = torch.full((math.prod(shape) + 2 * GUARD,), MARK, dtype=dtype)
    zones.append(whole)
    return (
        torch.empty(0, dtype=dtype)
        .set_(whole.untyped_storage(), GUARD, shape, strides)
        .fill_(math.nan)
    )


class Subclass(torch.Tensor):
    pass


ODDITIES = [
    lambda x: x,
    lambda x: x.as_subclass(Subclass),
    lambda x: torch.nn.Parameter(x),
    lambda x: x.mT.contiguous().mT,
    lambda x: x[:1].expand_as(x),
    lambda x: x[:0],
    lambda x: x.repeat_interleave(2, 0)[::2],
    lambda x: torch.cat([x, x])[1 : len(x) + 1],
    lambda x: torch.complex(x, -x).conj().imag,  # its sign is not yet applied
    lambda x: x.as_strided(x.shape, [1] * x.ndim),
    lambda x: x.to_sparse(),
    lambda x: x.to("meta"),
    lambda x: x.half(),
    lambda x: x.double(),
]
CHANGES = [  # between the forward and the backward pass
    lambda x: None,
    lambda x: None,
    lambda x: setattr(x, "data", x.data.double()),
    lambda x: setattr(x, "data", x.data.new_empty(0)),
    lambda x: setattr(x, "data", x.data[:1].clone()),
    lambda x: setattr(x, "data", x.data.mT.contiguous().mT if x.ndim > 1 else x.data),
]


class Own(son.SOnSDE):
    def drift(self, t, R, *x):
        a = self.a * R[..., 0, :1]
        return (a, -x[0]) if x else a

    def diffusion(self, t, R, *x):
        return (0.3, 0.2) if x else 0.3


class StateIndependent(Own):
    def drift(self, t, R):
        return self.a * t


class Flat(torch.nn.Module):
    noise_type = "diagonal"
    sde_type = "ito"

    def f(self, t, y):
        return self.a[:, :1] * y.roll(1, 1)

    def g(self, t, y):
        return 0 * y


def routes(n, batch):
    """Each has its inputs, and a function of them that gives a result and any other leaves."""
    R = rotations(batch, n=n, dtype=torch.float32)
    v = 0.2 * torch.randn(batch, n * (n - 1) // 2)

    def solve(sde, y0, a=None, **arguments):
        object.__setattr__(sde, "a", a)
        ys = son.sdeint(sde, y0, [0, 0.02, 0.05], dt=0.01, seed=1, **arguments)
        return ys[0] if isinstance(ys, tuple) else ys, *sde.parameters()

    def neural(R):
        torch.manual_seed(0)
        return solve(son.NeuralSDE(n, 8), R)

    return [
        *(([skews(v, n)], lambda Z, f=f: [f(Z)]) for f in (son.exp, son.tasp, son.cayley)),
        ([R], lambda R: [son.log(R)]),
        ([R, v], lambda R, a: solve(Own(n, "isotropic"), R, a)),
        ([R, v], lambda R, a: solve(Own(n, "isotropic"), R, a, options={"compile": n == 3})),
        ([R, v, v[:, :2]], lambda R, a, x: solve(Own(n, "isotropic", vector_dim=2), (R, x), a)),
        ([R[..., :2], v], lambda X, a: solve(Own(n, "isotropic", columns=2), X, a)),
        ([R, v], lambda R, a: solve(StateIndependent(n, "isotropic", state_dependent=False), R, a)),
        ([R, v], lambda R, a: solve(Flat(), R, a)),
        ([R], neural),
    ]


def outcome(inputs, function, oddities, change, victim):
    """The result and the gradients, as far as they could be had."""
    found = []
    try:
        leaves = [
            odd(x.clone()).detach().requires_grad_()
            for odd, x in zip(oddities, inputs, strict=True)
        ]
        result, *others = function(*leaves)
        found.append(result.detach().clone())
        leaves += others
        change(leaves[victim % len(leaves)])
        weights = torch.arange(result.numel()).cos().view(result.shape).to(result.dtype)
        found += torch.autograd.grad(result, leaves, weights, materialize_grads=True)
    except Exception:
        pass
    return found


def main(cases):
    gate.allocate = allocate
    choose = random.Random(0)
    compared = 0
    warnings.simplefilter("ignore")
    for case in range(cases):
        torch.manual_seed(case)
        inputs, function = choose.choice(routes(choose.choice([3, 5]), choose.choice([2, 7, 17])))
        oddities = [choose.choice(ODDITIES[: choose.choice([1, 14, 14])]) for _ in inputs]
        change = choose.choice(CHANGES)
        victim = choose.randrange(20)
        actual = outcome(inputs, function, oddities, change, victim)
        with plain_torch():
            # A kernel may keep its own copy of what was changed, and then gives the true gradient.
            twins = [outcome(inputs, function, oddities, x, victim) for x in (change, CHANGES[0])]

        def agrees(twin, actual=actual):
            pairs = zip(actual, twin, strict=False)
            return len(twin) >= len(actual) and all(
                x.is_meta
                or (
                    x.shape == y.shape
                    and torch.allclose(
                        x.to_dense().double(), y.to_dense().double(), 1e-3, 1e-4, True
                    )
                )
                for x, y in pairs
            )

        assert any(map(agrees, twins)), f"case {case} differs"
        assert all((x[:GUARD] == MARK).all() and (x[-GUARD:] == MARK).all() for x in zones), case
        compared += len(actual) > 1 and bool(zones)
        zones.clear()
    print(compared)


if __name__ == "__main__":
    main(int(sys.argv[1]))
