"""The equations of `own_equations.py` as jitted JAX scans, with their noise and their gradients.

Each takes Cayley steps in closed form, which is the cheapest way to stay on the group.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import torch
from jax import Array
from jax_contenders import product, turner
from own_equations import DT, Case
from workloads import loss

turn = turner(3)


def _vee(A: Array) -> Array:
    pairs = (2, 1), (0, 2), (1, 0)
    return jnp.stack([A[..., i, j] - A[..., j, i] for i, j in pairs], -1) / 2


def _linear(p: Any, name: str, x: Array) -> Array:
    return x @ p[f"{name}.weight"].T + p[f"{name}.bias"]


def _perceptron(p: Any, name: str, x: Array) -> Array:
    return _linear(p, f"{name}.2", jnp.tanh(_linear(p, f"{name}.0", x)))


def two_networks(p: Any, R: Array, k: Array, dW: Array) -> Array:
    x = R.reshape(-1, 9)
    a, b = _perceptron(p, "drift_net", x), jax.nn.softplus(_perceptron(p, "diffusion_net", x))
    return turn(R, a * DT + b * dW)


def latent(p: Any, y: Any, k: Array, dW: Array) -> Any:
    (R, kl), t = y, k * DT
    x = R.reshape(-1, 9)
    inputs = jnp.concatenate([x, jnp.full((len(x), 1), t), p["context"][k // 5]], 1)
    hidden = jax.nn.standardize(_linear(p, "posterior.0", inputs), epsilon=1e-5)
    a = _linear(
        p, "posterior.3", jax.nn.silu(hidden * p["posterior.1.weight"] + p["posterior.1.bias"])
    )
    b = jnp.exp(p["log_scale"])
    u = (a - _perceptron(p, "prior", x)) / b
    return turn(R, a * DT + b * dW), kl + (u * u).sum(1) * DT / 2


def langevin(p: Any, y: Any, k: Array, dW: Array) -> Any:
    R, momentum = y
    rate = momentum / p["inertia"]
    force = jnp.cross(momentum, rate) - _vee(R) - rate
    return turn(R, rate * DT), momentum + force * DT + dW[:, 3:]


def flat(p: Any, R: Array, k: Array, dW: Array) -> Array:
    """In coordinates, which spares JAX the products and the projection that ours must make."""
    return turn(R, _perceptron(p, "net", R.reshape(-1, 9)) * DT + p["sigma"] * dW)


def attracted(p: Any, R: Array, k: Array, dW: Array) -> Array:
    """With the short formula for the logarithm, which fails near half turns."""

    def increment(R: Array) -> Array:
        gap = product(R.mT, p["rotation"])
        axis = _vee(gap)
        sine = jnp.sqrt((axis * axis).sum(-1, keepdims=True) + 1e-12)
        angle = jnp.arctan2(sine, (jnp.trace(gap, axis1=1, axis2=2)[:, None] - 1) / 2)
        b = 0.5 * jax.nn.sigmoid(_linear(p, "spread", R.reshape(-1, 9)))
        return p["gain"] * axis * (angle / sine) * DT + b * dW

    first = increment(R)
    return turn(R, (first + increment(turn(R, first))) / 2)


def attitude_filter(p: Any, y: Any, k: Array, dW: Array) -> Any:
    (R, bias), gains = y, p["gains"]
    error = gains[0] * jnp.cross(p["gravity"][k], R[:, 2]) + gains[1] * jnp.cross(
        p["field"][k], R[:, 1]
    )
    z = (p["gyroscope"][k] - bias + error) * DT + 0.01 * dW[:, :3]
    return turn(R, z), bias - gains[2] * error * DT + 0.001 * dW[:, 3:]


def chain(p: Any, R: Array, k: Array, dW: Array) -> Array:
    z = _vee(product(R.mT, jnp.roll(R, 1, 1))).reshape(-1, 3) * DT + 0.2 * dW.reshape(-1, 3)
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


def _prepared(p: dict[str, Array]) -> dict[str, Array]:
    """With all that can be computed before the scan."""
    if "goal" in p:
        x, y, z = p["goal"]
        return p | {
            "rotation": jax.scipy.linalg.expm(jnp.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]))
        }
    if "gravity" in p:
        return p | {
            k: p[k] / jnp.linalg.norm(p[k], axis=-1, keepdims=True) for k in ("gravity", "field")
        }
    return p


def contender(name: str, case: Case) -> Callable[..., Any]:
    def convert(tensors: Any) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x.detach().numpy()), tensors)

    held = vars(case.sde) | dict(case.sde.named_buffers())
    data = convert({key: x for key, x in held.items() if isinstance(x, torch.Tensor)})
    parameters, y0 = convert(dict(case.sde.named_parameters())), convert(case.start())
    first = next((key for key, _ in case.sde.named_parameters()), None)
    y0 = (y0, jnp.zeros(case.batch)) if case.logqp else y0

    @jax.jit
    def solve(parameters: Any, data: Any, y0: Any, key: Array, dW: Array | None) -> Any:
        if dW is None:  # faster than drawing within the scan, at these sizes
            dW = jax.random.normal(key, (case.steps, case.batch, case.channels())) * DT**0.5

        def objective(parameters: Any) -> tuple[Array, Array]:
            p = _prepared(parameters | data)
            y = jax.lax.scan(
                lambda y, x: (STEPS[name](p, y, *x), None), y0, (jnp.arange(case.steps), dW)
            )[0]
            R = (y[0] if isinstance(y, tuple) else y).reshape(-1, 3, 3)
            return loss(R) + (0.01 * y[1].mean() if case.logqp else 0), R

        if not case.train:
            return objective(parameters)[1], None
        return jax.grad(objective, has_aux=True)(parameters)[::-1]

    def run(dW: torch.Tensor | None = None, key: Array = jax.random.key(0)) -> Any:  # noqa: B008
        R, grads = jax.block_until_ready(
            solve(parameters, data, y0, key, None if dW is None else dW.numpy())
        )
        return R, grads and grads[first]

    return run
