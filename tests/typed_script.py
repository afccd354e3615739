"""A user's script, for mypy to check. Each `type: ignore` marks a mistake that it must find."""

import numpy as np
import torch
import torchsde
from torch import Tensor
from typing_extensions import assert_type

import torchsde_son as son

Pair = tuple[Tensor, Tensor]


class Flat(torch.nn.Module):
    noise_type = "scalar"
    sde_type = "ito"


class OnSphere(son.SOnSDE):
    def drift(self, t: Tensor, X: Tensor) -> Tensor:
        return X[..., 0]

    def diffusion(self, t: Tensor, X: Tensor) -> float:
        return 0.1

    def prior_drift(self, t: Tensor, X: Tensor) -> None:
        return None


class WithVector(son.SOnSDE):
    def drift(self, t: Tensor, R: Tensor, x: Tensor) -> Pair:
        return x, -x

    def drift_and_diffusion(
        self, t: Tensor, R: Tensor, x: Tensor
    ) -> tuple[Pair, tuple[None, float]]:
        return (x, -x), (None, 1.0)

    def diffusion(self, t: Tensor, R: Tensor, x: Tensor) -> str:  # type: ignore[override]
        return "none"


sde = son.NeuralSDE(3)
R0 = torch.eye(3)
x0 = torch.zeros(3)
flag = bool(R0.sum())

assert_type(son.sdeint(sde, R0, [0, 1]), Tensor)
assert_type(son.sdeint(Flat(), np.eye(3), np.arange(3.0), method="slem", seed=0), Tensor)
assert_type(son.sdeint(sde, R0, R0[0], torchsde.BrownianInterval(), adaptive=True), Tensor)
assert_type(son.sdeint(sde, R0, (0, 1), logqp=True, options={"compile": True}), Pair)
assert_type(son.sdeint(sde, (R0, x0), [0, 1], dt=0.1), Pair)
assert_type(son.sdeint(sde, (R0, x0), [0, 1], logqp=True), tuple[Pair, Tensor])
assert_type(son.sdeint_adjoint(sde, R0, [0, 1], adjoint_params=sde.parameters()), Tensor)
assert_type(son.sdeint_adjoint(sde, (R0, x0), [0, 1], logqp=True), tuple[Pair, Tensor])
son.sdeint(sde, R0, [0, 1], None, "slem", 0.1, False, logqp=flag, extra=True)

assert_type(son.flow(sde, R0, [0, 1], probes=1, names={"drift": "drift"}), Pair)
assert_type(son.flow(WithVector(3, vector_dim=3), (R0, x0), [0, 1]), tuple[Pair, Tensor])

run = son.Integrator(sde, R0, dt=0.1, seed=torch.Generator())
assert_type(run.step_to(0.1), Tensor)
run.y = run.y.flip(0)
assert_type(son.Integrator(sde, (R0, x0), logqp=True).step_to(1), tuple[Pair, Tensor])

assert_type(son.vee(son.log(son.exp(son.hat(x0)))), Tensor)

son.sdeint(sde, R0, 1.0)  # type: ignore[call-overload]
son.sdeint(R0, sde, [0, 1])  # type: ignore[call-overload]
son.sdeint(sde, R0, [0, 1], step=0.1)  # type: ignore[call-overload]
son.sdeint(sde, R0, [0, 1], seed="0")  # type: ignore[call-overload]
son.hat([1.0, 2.0, 3.0])  # type: ignore[arg-type]
