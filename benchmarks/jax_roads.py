"""The peers of `roads.py` in JAX and diffrax. Each is jitted with its noise."""

from collections.abc import Callable, Sequence

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax_contenders import from_torch, hat_function, turner
from jax_equations import Parameters, perceptron, product, vee
from roads import (
    END,
    LOOSE,
    THRESHOLD,
    TIGHT,
    Driven,
    NoisyDriven,
    Residues,
    Restored,
    SphereNetwork,
)
from torch import Tensor

turn = turner(3)
KEY = jax.random.key(0)


def _restored_step(R: Array, dt: float, dW: Array) -> Array:
    return turn(R, -0.5 * vee(R) * dt + Restored.sigma * dW)


def first_passage(start: Tensor, steps: int) -> Callable[..., Array]:
    """A scan that notes the first step to end beyond the threshold, and the state there."""
    R0 = from_torch(start)
    dt = 1 / steps

    def step(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[object, None]:
        R, times = carry
        t, dW = given
        running = jnp.isinf(times)
        R = jnp.where(running[:, None, None], _restored_step(R, dt, dW), R)
        crossed = R[:, 0, 0] + R[:, 1, 1] + R[:, 2, 2] < THRESHOLD
        return (R, jnp.where(running & crossed, t, times)), None

    @jax.jit
    def solve(R0: Array, key: Array, dW: Array | None) -> tuple[Array, Array]:
        if dW is None:
            dW = jax.random.normal(key, (steps, len(R0), 3)) * dt**0.5
        ends = dt * jnp.arange(1, steps + 1)
        return jax.lax.scan(step, (R0, jnp.full(len(R0), jnp.inf)), (ends, dW))[0]

    def run(dW: Tensor | None = None) -> Array:
        return jax.block_until_ready(solve(R0, KEY, from_torch(dW)))[1]

    return run


def particle_filter(start: Tensor, ancestors: Sequence[Tensor]) -> Callable[..., Array]:
    """One jitted step with its resampling, called from Python as each measurement arrives."""
    R0 = from_torch(start)
    indices = [from_torch(chosen) for chosen in ancestors]
    keys = list(jax.random.split(KEY, len(ancestors)))
    dt = 1 / len(ancestors)

    @jax.jit
    def step(R: Array, chosen: Array, key: Array, dW: Array | None) -> Array:
        if dW is None:
            dW = jax.random.normal(key, (len(R), 3)) * dt**0.5
        return _restored_step(R, dt, dW)[chosen]

    def run(dW: Tensor | None = None) -> Array:
        R = R0
        for k, chosen in enumerate(indices):
            given = None if dW is None else dW[k].numpy()
            R = step(R, chosen, keys[k], given)
        return R.block_until_ready()

    return run


def _driven_term(sde: Driven) -> diffrax.ODETerm:
    frequencies = from_torch(sde.frequencies)

    def velocity(t: Array, R: Array, args: None) -> Array:
        rate = 3 * jnp.cos(frequencies * t) - vee(R)
        return jnp.cross(R, rate[:, None])

    return diffrax.ODETerm(velocity)


def adaptive_without_noise(sde: Driven, start: Tensor) -> Callable[[], Array]:
    """The whole batch shares its steps, as ours does."""
    R0 = from_torch(start)
    term = _driven_term(sde)
    controller = diffrax.PIDController(rtol=0, atol=TIGHT)

    @jax.jit
    def solve(R0: Array) -> Array:
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, END, 0.01, R0, stepsize_controller=controller
        )
        return solution.ys[-1]

    return lambda: solve(R0).block_until_ready()


class _IsotropicNoise(diffrax.AbstractTerm):
    """`R hat(sigma dW)`, without the diffusion matrix that a `ControlTerm` would build."""

    bm: diffrax.VirtualBrownianTree

    def vf(self, t: Array, R: Array, args: None) -> Array:
        return NoisyDriven.sigma * R

    def contr(self, t0: Array, t1: Array, **options: object) -> Array:
        return self.bm.evaluate(t0, t1)

    def prod(self, vf: Array, control: Array) -> Array:
        return jnp.cross(vf, control[:, None])


def adaptive_with_noise(sde: NoisyDriven, start: Tensor) -> Callable[[], Array]:
    """Heun's method with step doubling, and the gains that diffrax advises for an SDE."""
    R0 = from_torch(start)
    drift = _driven_term(sde)
    controller = diffrax.PIDController(rtol=0, atol=LOOSE, pcoeff=0.1, icoeff=0.3)

    @jax.jit
    def solve(R0: Array, key: Array) -> Array:
        bm = diffrax.VirtualBrownianTree(0.0, END, tol=1e-3, shape=(len(R0), 3), key=key)
        terms = diffrax.MultiTerm(drift, _IsotropicNoise(bm))
        solver = diffrax.HalfSolver(diffrax.Heun())
        solution = diffrax.diffeqsolve(
            terms, solver, 0.0, END, 0.01, R0, stepsize_controller=controller, max_steps=2**16
        )
        return solution.ys[-1]

    return lambda: solve(R0, KEY).block_until_ready()


def sphere(sde: SphereNetwork, start: Tensor, steps: int) -> Callable[..., tuple[Array, Array]]:
    """Euler steps that are normalised. Its own noise takes n numbers a step, not `dim`."""
    x0 = from_torch(start[..., 0])
    parameters = {name: from_torch(x) for name, x in sde.named_parameters()}
    hat = hat_function(sde.n)
    dt = 1 / steps

    def act(z: Array, x: Array) -> Array:
        return (hat(z) * x[:, None]).sum(-1)

    def tangent(v: Array, x: Array) -> Array:
        return v - x * (x * v).sum(-1, keepdims=True)

    @jax.jit
    def train(
        parameters: Parameters, x0: Array, key: Array, given: Array | None
    ) -> tuple[Parameters, Array]:
        def objective(p: Parameters) -> tuple[Array, Array]:
            def step(x: Array, dW: Array) -> tuple[Array, None]:
                noise = tangent(dW, x) if given is None else act(dW, x)
                x = x + act(perceptron(p, "net", x), x) * dt + sde.sigma * noise
                return x * jax.lax.rsqrt((x * x).sum(-1, keepdims=True)), None

            dWs = given
            if dWs is None:
                dWs = jax.random.normal(key, (steps, *x0.shape)) * dt**0.5
            x = jax.lax.scan(step, x0, dWs)[0]
            return x[:, 0].mean(), x

        return jax.grad(objective, has_aux=True)(parameters)

    def run(dW: Tensor | None = None) -> tuple[Array, Array]:
        grads, x = jax.block_until_ready(train(parameters, x0, KEY, from_torch(dW)))
        return x, grads["net.0.weight"]

    return run


def residues(sde: Residues, steps: int) -> Callable[..., tuple[Array, Array]]:
    """One jitted function, which JAX compiles again for each number of rotations."""
    parameters = {name: from_torch(x) for name, x in sde.named_parameters()}
    dt = 1 / steps

    @jax.jit
    def train(
        parameters: Parameters, R0: Array, key: Array, dWs: Array | None
    ) -> tuple[Parameters, Array]:
        if dWs is None:
            dWs = jax.random.normal(key, (steps, *R0.shape[:2], 3)) * dt**0.5

        def objective(p: Parameters) -> tuple[Array, Array]:
            def step(R: Array, dW: Array) -> tuple[Array, None]:
                pull = vee(product(R.mT, jnp.roll(R, 1, 1)))
                features = jnp.concatenate([R.reshape(-1, 9), pull.reshape(-1, 3)], -1)
                z = perceptron(p, "net", features) * dt + sde.sigma * dW.reshape(-1, 3)
                return turn(R.reshape(-1, 3, 3), z).reshape(R.shape), None

            R = jax.lax.scan(step, R0, dWs)[0]
            return R[..., 0, 0].mean(), R

        return jax.grad(objective, has_aux=True)(parameters)

    def run(start: Tensor, dW: Tensor | None = None) -> tuple[Array, Array]:
        grads, R = jax.block_until_ready(train(parameters, from_torch(start), KEY, from_torch(dW)))
        return R, grads["net.0.weight"]

    return run
