"""The peers in JAX. Each is jitted whole, with its noise and its gradient."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from jax.scipy.spatial.transform import Rotation
from workloads import Contender, Workload, loss

import torchsde_son as son


def product(A: Array, B: Array) -> Array:
    """For tiny matrices XLA fuses a sum of outer products, and that beats its batched `dot`."""
    n = A.shape[-1]
    return sum(A[..., k, None] * B[..., None, k, :] for k in range(n)) if n <= 4 else A @ B


@jax.custom_vjp
def _inverse(A: Array) -> Array:
    """Its derivative takes two products, where that of `solve` would take two more solves."""
    return jnp.linalg.inv(A)


_inverse.defvjp(lambda A: (X := _inverse(A), X), lambda X, G: (-X.mT @ G @ X.mT,))


def turner(n: int) -> Callable[[Array, Array], Array]:
    """The Cayley step, in closed form for n <= 3, where it is cheaper than Rodrigues' formula."""
    signed = son.hat(torch.arange(1, n * (n - 1) // 2 + 1)).numpy()
    index, sign = np.maximum(np.abs(signed) - 1, 0), np.sign(signed).astype(np.float32)
    eye = jnp.eye(n)

    def turn(R: Array, z: Array) -> Array:
        Z = z[:, index] * sign
        if n > 3:
            return 2 * product(R, _inverse(eye - Z / 2)) - R
        x = (z * z).sum(-1)[:, None, None]
        S = -x * eye + (z[:, :, None] * z[:, None, :] if n == 3 else 0)
        return product(R, eye + (Z + S / 2) / (1 + x / 4))

    return turn


def _coefficients(work: Workload, parameters: list[Array], R: Array) -> tuple[Any, Any]:
    if not work.train:
        return jnp.zeros(work.dim), jnp.full(work.dim, work.sigma)

    def network(W1: Array, b1: Array, W2: Array, b2: Array) -> Array:
        return jnp.tanh(R.reshape(len(R), -1) @ W1 + b1) @ W2 + b2

    return network(*parameters[:4]), jax.nn.softplus(network(*parameters[4:]))


def _contender(work: Workload, solve: Callable[[list[Array], Array, Array], Array]) -> Contender:
    model, R0, key = work.networks(), jnp.asarray(work.start().numpy()), jax.random.key(0)
    parameters = [jnp.asarray(x.detach().numpy().T) for x in model.parameters()]

    @jax.jit
    def step(parameters: list[Array], R0: Array, key: Array, dW: Array | None) -> Any:
        if dW is None:
            dW = jax.random.normal(key, (work.steps, work.batch, work.dim)) * work.dt**0.5

        def objective(parameters: list[Array]) -> tuple[Array, Array]:
            R = solve(parameters, R0, dW)
            return loss(R), R

        if not work.train:
            return solve(parameters, R0, dW), None
        grads, R = jax.grad(objective, has_aux=True)(parameters)
        return R, grads

    def run(dW: torch.Tensor | None = None) -> tuple[Any, Any]:
        given = None if dW is None else dW.numpy()
        R, grads = jax.block_until_ready(step(parameters, R0, key, given))
        return R, grads and np.asarray(grads[0]).T

    return run


def scan(work: Workload) -> Contender:
    turn = turner(work.n)

    def solve(parameters: list[Array], R0: Array, dWs: Array) -> Array:
        def step(R: Array, dW: Array) -> tuple[Array, None]:
            a, b = _coefficients(work, parameters, R)
            return turn(R, a * work.dt + b * dW), None

        return jax.lax.scan(step, R0, dWs)[0]

    return _contender(work, solve)


def quaternion_scan(work: Workload) -> Contender:
    """Brownian motion on SO(3) at its fastest in JAX: a quaternion, and noise from the scan."""
    R0, key = jnp.asarray(work.start().numpy()), jax.random.key(0)

    @jax.jit
    def solve(R0: Array, key: Array, dWs: Array | None) -> Array:
        def step(q: Array, given: Array) -> tuple[Array, None]:
            dW = (
                given.T
                if dWs is not None
                else jax.random.normal(given, (3, work.batch)) * work.dt**0.5
            )
            (w, x, y, z), (a, b, c) = q, work.sigma / 2 * dW
            moved = [
                w - x * a - y * b - z * c,
                x + w * a + y * c - z * b,
                y + w * b + z * a - x * c,
                z + w * c + x * b - y * a,
            ]
            return jnp.stack(moved) * jax.lax.rsqrt(1 + a * a + b * b + c * c), None

        start = jnp.zeros((4, work.batch)).at[0].set(1)
        q = jax.lax.scan(step, start, jax.random.split(key, work.steps) if dWs is None else dWs)[0]
        return product(R0, Rotation.from_quat(jnp.roll(q.T, -1, 1)).as_matrix())

    return lambda dW=None: (
        jax.block_until_ready(solve(R0, key, dW if dW is None else dW.numpy())),
        None,
    )


def lie_euler(work: Workload) -> Contender:
    """diffrax, with increments drawn beforehand, which is faster than its Brownian tree."""
    turn = turner(work.n)

    class Term(diffrax.AbstractTerm):
        dW: Array

        def vf(self, t: Array, R: Array, parameters: list[Array]) -> Any:
            return _coefficients(work, parameters, R)

        def contr(self, t0: Array, t1: Array, **_: Any) -> Any:
            return t1 - t0, self.dW[jnp.round(t0 * work.steps).astype(int)]

        def prod(self, vf: Any, control: Any) -> Array:
            return vf[0] * control[0] + vf[1] * control[1]

    class LieEuler(diffrax.AbstractSolver):
        term_structure: ClassVar = diffrax.AbstractTerm
        interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

        def init(self, *_: Any) -> None:
            return None

        def step(self, term: Any, t0: Array, t1: Array, R: Array, args: Any, *_: Any) -> Any:
            R1 = turn(R, term.vf_prod(t0, R, args, term.contr(t0, t1)))
            return R1, None, {"y0": R, "y1": R1}, None, diffrax.RESULTS.successful

        def func(self, term: Any, t: Array, R: Array, args: Any) -> Any:
            return term.vf(t, R, args)

    def solve(parameters: list[Array], R0: Array, dW: Array) -> Array:
        return diffrax.diffeqsolve(
            Term(dW),
            LieEuler(),
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=R0,
            args=parameters,
            stepsize_controller=diffrax.StepTo(jnp.linspace(0, 1, work.steps + 1)),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=work.steps),
            max_steps=work.steps,
        ).ys[-1]

    return _contender(work, solve)
