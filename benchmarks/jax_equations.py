"""The equations of `own_equations.py` as jitted JAX scans, with their noise and their gradients.

Each takes Cayley steps in closed form, which is the cheapest way to stay on the group. A step takes
the parameters `p`, the state, its own number `k` and the increments.
"""

import jax
import jax.numpy as jnp
import torch
from jax import Array
from jax_contenders import Pair, from_torch, product, turner
from own_equations import DT, Case
from workloads import Contender, Result, loss

Parameters = dict[str, Array]  # by their names in the torch module
State = Array | Pair

turn = turner(3)


def vee(A: Array) -> Array:
    pairs = (2, 1), (0, 2), (1, 0)
    return jnp.stack([A[..., i, j] - A[..., j, i] for i, j in pairs], -1) / 2


def _linear(p: Parameters, name: str, x: Array) -> Array:
    return x @ p[f"{name}.weight"].T + p[f"{name}.bias"]


def perceptron(p: Parameters, name: str, x: Array) -> Array:
    return _linear(p, f"{name}.2", jnp.tanh(_linear(p, f"{name}.0", x)))


def two_networks(p: Parameters, R: Array, k: Array, dW: Array) -> Array:
    x = R.reshape(-1, 9)
    a = perceptron(p, "drift_net", x)
    b = jax.nn.softplus(perceptron(p, "diffusion_net", x))
    return turn(R, a * DT + b * dW)


def latent(p: Parameters, y: Pair, k: Array, dW: Array) -> Pair:
    R, kl = y
    t = k * DT
    x = R.reshape(-1, 9)
    inputs = jnp.concatenate([x, jnp.full((len(x), 1), t), p["context"][k // 5]], 1)
    hidden = jax.nn.standardize(_linear(p, "posterior.0", inputs), epsilon=1e-5)
    hidden = jax.nn.silu(hidden * p["posterior.1.weight"] + p["posterior.1.bias"])
    a = _linear(p, "posterior.3", hidden)
    b = jnp.exp(p["log_scale"])
    u = (a - perceptron(p, "prior", x)) / b
    return turn(R, a * DT + b * dW), kl + (u * u).sum(1) * DT / 2


def langevin(p: Parameters, y: Pair, k: Array, dW: Array) -> Pair:
    R, momentum = y
    rate = momentum / p["inertia"]
    force = jnp.cross(momentum, rate) - vee(R) - rate
    return turn(R, rate * DT), momentum + force * DT + dW[:, 3:]


def flat(p: Parameters, R: Array, k: Array, dW: Array) -> Array:
    """In coordinates, which spares JAX the products and the projection that ours must make."""
    return turn(R, perceptron(p, "net", R.reshape(-1, 9)) * DT + p["sigma"] * dW)


def attracted(p: Parameters, R: Array, k: Array, dW: Array) -> Array:
    """With the short formula for the logarithm, which fails near half turns."""

    def increment(R: Array) -> Array:
        gap = product(R.mT, p["rotation"])
        axis = vee(gap)
        sine = jnp.sqrt((axis * axis).sum(-1, keepdims=True) + 1e-12)
        angle = jnp.arctan2(sine, (jnp.trace(gap, axis1=1, axis2=2)[:, None] - 1) / 2)
        b = 0.5 * jax.nn.sigmoid(_linear(p, "spread", R.reshape(-1, 9)))
        return p["gain"] * axis * (angle / sine) * DT + b * dW

    first = increment(R)
    return turn(R, (first + increment(turn(R, first))) / 2)


def attitude_filter(p: Parameters, y: Pair, k: Array, dW: Array) -> Pair:
    R, bias = y
    gains = p["gains"]
    error = gains[0] * jnp.cross(p["gravity"][k], R[:, 2])
    error = error + gains[1] * jnp.cross(p["field"][k], R[:, 1])
    z = (p["gyroscope"][k] - bias + error) * DT + 0.01 * dW[:, :3]
    return turn(R, z), bias - gains[2] * error * DT + 0.001 * dW[:, 3:]


def chain(p: Parameters, R: Array, k: Array, dW: Array) -> Array:
    z = vee(product(R.mT, jnp.roll(R, 1, 1))).reshape(-1, 3) * DT + 0.2 * dW.reshape(-1, 3)
    return turn(R.reshape(-1, 3, 3), z).reshape(R.shape)


STEPS = {
    "two networks": two_networks,
    "latent SDE": latent,
    "Langevin": langevin,
    "flat SDE": flat,
    "logarithm": attracted,
    "attitude filter": attitude_filter,
    "Chain": chain,
}


def _prepared(p: Parameters) -> Parameters:
    """With all that can be computed before the scan."""
    p = dict(p)
    if "goal" in p:
        x, y, z = p["goal"]
        p["rotation"] = jax.scipy.linalg.expm(jnp.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]))
    if "gravity" in p:
        for name in "gravity", "field":
            p[name] = p[name] / jnp.linalg.norm(p[name], axis=-1, keepdims=True)
    return p


def contender(name: str, case: Case) -> Contender:
    held = vars(case.sde) | dict(case.sde.named_buffers())
    data = {key: from_torch(x) for key, x in held.items() if isinstance(x, torch.Tensor)}
    parameters = {key: from_torch(x) for key, x in case.sde.named_parameters()}
    y0 = jax.tree.map(from_torch, case.start())
    if case.logqp:
        y0 = (y0, jnp.zeros(case.batch))
    key = jax.random.key(0)

    @jax.jit
    def solve(
        parameters: Parameters, data: Parameters, y0: State, key: Array, dW: Array | None
    ) -> tuple[Array, Parameters | None]:
        if dW is None:  # faster than drawing within the scan, at these sizes
            dW = jax.random.normal(key, (case.steps, case.batch, case.channels())) * DT**0.5

        def objective(parameters: Parameters) -> Pair:
            p = _prepared(parameters | data)

            def step(y: State, given: Pair) -> tuple[State, None]:
                return STEPS[name](p, y, *given), None

            y = jax.lax.scan(step, y0, (jnp.arange(case.steps), dW))[0]
            R = y[0] if isinstance(y, tuple) else y
            R = R.reshape(-1, 3, 3)
            if case.logqp:
                return loss(R) + 0.01 * y[1].mean(), R
            return loss(R), R

        if not case.train:
            return objective(parameters)[1], None
        grads, R = jax.grad(objective, has_aux=True)(parameters)
        return R, grads

    def run(dW: torch.Tensor | None = None) -> Result:
        R, grads = jax.block_until_ready(solve(parameters, data, y0, key, from_torch(dW)))
        if grads is None:
            return R, None
        first = next(iter(parameters))
        return R, grads[first]

    return run
