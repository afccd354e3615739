"""The peers in JAX. Each is jitted whole, with its noise and its gradient."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from jax.scipy.spatial.transform import Rotation
from workloads import Contender, Result, Workload, loss

import torchsde_son as son

Pair = tuple[Array, Array]


def from_torch(x: torch.Tensor | None) -> Array | None:
    if x is None:
        return None
    return jnp.asarray(x.detach().numpy())


def product(A: Array, B: Array) -> Array:
    """For tiny matrices XLA fuses a sum of outer products, and that beats its batched `dot`."""
    n = A.shape[-1]
    if n > 4:
        return A @ B
    return sum(A[..., k, None] * B[..., None, k, :] for k in range(n))


@jax.custom_vjp
def _inverse(A: Array) -> Array:
    """Its derivative takes two products, where that of `solve` would take two more solves."""
    return jnp.linalg.inv(A)


def _inverse_forward(A: Array) -> Pair:
    X = _inverse(A)
    return X, X


def _inverse_backward(X: Array, grad: Array) -> tuple[Array]:
    return (-X.mT @ grad @ X.mT,)


_inverse.defvjp(_inverse_forward, _inverse_backward)


def hat_function(n: int) -> Callable[[Array], Array]:
    """`son.hat` as one gather."""
    numbered = son.hat(torch.arange(1, n * (n - 1) // 2 + 1)).numpy()
    index = np.maximum(np.abs(numbered) - 1, 0)
    sign = np.sign(numbered).astype(np.float32)
    return lambda z: z[:, index] * sign


def turner(n: int) -> Callable[[Array, Array], Array]:
    """The Cayley step, in closed form for n <= 3, where it is cheaper than Rodrigues' formula."""
    hat = hat_function(n)
    eye = jnp.eye(n)

    def turn(R: Array, z: Array) -> Array:
        Z = hat(z)
        if n > 3:
            return 2 * product(R, _inverse(eye - Z / 2)) - R
        squared_angle = (z * z).sum(-1)[:, None, None]
        Z_squared = -squared_angle * eye
        if n == 3:
            Z_squared += z[:, :, None] * z[:, None, :]
        return product(R, eye + (Z + Z_squared / 2) / (1 + squared_angle / 4))

    return turn


def _coefficients(work: Workload, parameters: list[Array], R: Array) -> Pair:
    """The drift and the diffusion."""
    if not work.train:
        return jnp.zeros(work.dim), jnp.full(work.dim, work.sigma)

    def network(W1: Array, b1: Array, W2: Array, b2: Array) -> Array:
        return jnp.tanh(R.reshape(len(R), -1) @ W1 + b1) @ W2 + b2

    return network(*parameters[:4]), jax.nn.softplus(network(*parameters[4:]))


def _contender(work: Workload, solve: Callable[[list[Array], Array, Array], Array]) -> Contender:
    R0 = from_torch(work.start())
    key = jax.random.key(0)
    parameters = [jnp.asarray(x.detach().numpy().T) for x in work.networks().parameters()]

    @jax.jit
    def step(
        parameters: list[Array], R0: Array, key: Array, dW: Array | None
    ) -> tuple[Array, list[Array] | None]:
        if dW is None:
            dW = jax.random.normal(key, (work.steps, work.batch, work.dim)) * work.dt**0.5

        def objective(parameters: list[Array]) -> tuple[Array, Array]:
            R = solve(parameters, R0, dW)
            return loss(R), R

        if not work.train:
            return solve(parameters, R0, dW), None
        grads, R = jax.grad(objective, has_aux=True)(parameters)
        return R, grads

    def run(dW: torch.Tensor | None = None) -> Result:
        R, grads = jax.block_until_ready(step(parameters, R0, key, from_torch(dW)))
        if grads is None:
            return R, None
        return R, np.asarray(grads[0]).T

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
    R0 = from_torch(work.start())
    key = jax.random.key(0)

    @jax.jit
    def solve(R0: Array, key: Array, dWs: Array | None) -> Array:
        def step(q: Array, given: Array) -> tuple[Array, None]:
            if dWs is None:
                dW = jax.random.normal(given, (3, work.batch)) * work.dt**0.5
            else:
                dW = given.T
            w, x, y, z = q
            a, b, c = work.sigma / 2 * dW
            moved = [
                w - x * a - y * b - z * c,
                x + w * a + y * c - z * b,
                y + w * b + z * a - x * c,
                z + w * c + x * b - y * a,
            ]
            return jnp.stack(moved) * jax.lax.rsqrt(1 + a * a + b * b + c * c), None

        start = jnp.zeros((4, work.batch)).at[0].set(1)
        keys_or_increments = jax.random.split(key, work.steps) if dWs is None else dWs
        q = jax.lax.scan(step, start, keys_or_increments)[0]
        return product(R0, Rotation.from_quat(jnp.roll(q.T, -1, 1)).as_matrix())

    def run(dW: torch.Tensor | None = None) -> Result:
        return solve(R0, key, from_torch(dW)).block_until_ready(), None

    return run


def lie_euler(work: Workload) -> Contender:
    """diffrax, with increments drawn beforehand, which is faster than its Brownian tree."""
    turn = turner(work.n)

    class Term(diffrax.AbstractTerm):
        dW: Array

        def vf(self, t: Array, R: Array, parameters: list[Array]) -> Pair:
            return _coefficients(work, parameters, R)

        def contr(self, t0: Array, t1: Array, **_: object) -> Pair:
            return t1 - t0, self.dW[jnp.round(t0 * work.steps).astype(int)]

        def prod(self, vf: Pair, control: Pair) -> Array:
            return vf[0] * control[0] + vf[1] * control[1]

    class LieEuler(diffrax.AbstractSolver):
        term_structure: ClassVar = diffrax.AbstractTerm
        interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

        def init(self, *_: object) -> None:
            return None

        def step(
            self, term: Term, t0: Array, t1: Array, R: Array, args: list[Array], *_: object
        ) -> tuple[object, ...]:
            R1 = turn(R, term.vf_prod(t0, R, args, term.contr(t0, t1)))
            return R1, None, {"y0": R, "y1": R1}, None, diffrax.RESULTS.successful

        def func(self, term: Term, t: Array, R: Array, args: list[Array]) -> Pair:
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
