"""Equations in many habits of writing. Each entry makes one, for a batch of `B` samples."""

import math

import roma
import torch
import torch.utils.checkpoint
from torch import nn
from torch.nn import functional as F

import torchsde_son as son

HABITS = {}


class Equation(son.SOnSDE):
    def __init__(self, drift, diffusion=None, held=None, n=3, noise="isotropic", **options):
        super().__init__(n, noise, **options)
        self._drift, self._diffusion = drift, diffusion or (lambda s, t, R: 0.3)
        self.w = nn.Parameter(torch.randn(3) / 2)
        for name, value in (held or {}).items():
            setattr(self, name, value)

    def drift(self, t, *y):
        return self._drift(self, t, *y)

    def diffusion(self, t, *y):
        return self._diffusion(self, t, *y)


def habit(held=lambda B: {}, diffusion=None, **options):
    def register(drift):
        HABITS[drift.__name__] = lambda B: Equation(drift, diffusion, held(B), **options)

    return register


def net(*layers):
    return lambda B: {"net": nn.Sequential(*(x() for x in layers))}


def linear(*sizes):
    return lambda: nn.Linear(*sizes)


@habit(net(linear(10, 24), nn.GELU, linear(24, 24), nn.ELU, linear(24, 16), nn.Mish, linear(16, 3)))
def time_as_an_input(s, t, R):
    return s.net(torch.cat([R.reshape(len(R), -1), t * torch.ones(len(R), 1)], dim=1))


@habit(
    net(
        linear(9, 16),
        lambda: nn.LayerNorm(16),
        lambda: nn.ReLU(True),
        lambda: nn.Dropout().eval(),
        linear(16, 16),
        lambda: nn.GroupNorm(2, 16),
        nn.LeakyReLU,
        linear(16, 3),
    )
)
def normalised(s, t, R):
    return s.net(R.view(-1, 9))


@habit(
    net(
        linear(9, 14),
        lambda: nn.BatchNorm1d(14).eval(),
        nn.PReLU,
        lambda: nn.RMSNorm(14),
        nn.Softsign,
        nn.GLU,
        nn.LogSigmoid,
        nn.Hardswish,
        nn.SELU,
        linear(7, 3),
    )
)
def rarer_layers(s, t, R):
    return s.net(R.flatten(1))


@habit(lambda B: {"layer": nn.utils.parametrizations.weight_norm(nn.Linear(17, 3))})
def fourier_features(s, t, R):
    phases = 2 * math.pi * t * torch.arange(1, 5)
    return s.layer(
        torch.hstack([R.flatten(1), torch.cat([phases.sin(), phases.cos()]).repeat(len(R), 1)])
    )


@habit(lambda B: {"cell": nn.GRUCell(9, 4)}, lambda s, t, R, x: (0.1, None), vector_dim=4)
def recurrent(s, t, R, x):
    return x[:, :3], s.cell(R.flatten(1), x) - x


@habit(lambda B: {"film": nn.Linear(1, 30)})
def weights_that_follow_the_time(s, t, R):
    weights = s.film(t.view(1, 1)).view(10, 3)
    return R.flatten(1) @ weights[1:] + weights[0]


@habit(lambda B: {"z": nn.Parameter(torch.randn(B, 20)), "layer": nn.Linear(29, 3)})
def context_for_each_sample(s, t, R):
    return s.layer(torch.cat([R.flatten(1), s.z.tanh()], -1))


@habit(
    lambda B: {"rates": nn.Parameter(torch.randn(B, 12, 3)), "stamps": torch.linspace(0, 0.5, 12)}
)
def interpolated_by_hand(s, t, R):
    k = (torch.bucketize(t, s.stamps, right=True) - 1).clamp(max=10)
    rate = torch.lerp(s.rates[:, k], s.rates[:, k + 1], (t - s.stamps[k]) * 22)
    return (R.mT @ rate.unsqueeze(-1)).squeeze(-1)


@habit(
    lambda B: {
        "gyro": son.Signal(
            torch.rand(6, B).cumsum(0) / 9, nn.Parameter(torch.randn(6, B, 3)), "cubic"
        )
    }
)
def signal_with_a_lag(s, t, R):
    return s.gyro(t + s.w[0] / 50) * R[:, 0]


@habit()
def filled_in_place(s, t, R):
    out = torch.zeros(len(R), 3)
    out[:, 2] = torch.sin(t)
    out[:, 0] = R[:, 1, 2] * s.w[0]
    out[:, 1:] += s.w[1:]
    out[:, 1] -= R[:, 0, 0].detach()
    return out.mul_(2)


@habit(lambda B: {"inertia": torch.eye(3) + 0.2}, lambda s, t, R, x: (None, 0.2), vector_dim=3)
def rigid_body(s, t, R, L):
    rate = torch.linalg.solve(R @ s.inertia @ R.mT, L)
    return rate, torch.cross(R[..., 2], s.w.expand_as(L), dim=-1) - 0.1 * rate.norm(
        dim=1, keepdim=True
    ) * rate


@habit(frame="world")
def geodesic_pull(s, t, R):
    return son.vee(son.log(son.exp(t * son.hat(s.w)) @ R.transpose(1, 2)))


@habit()
def angle_by_the_trace(s, t, R):
    angle = torch.acos(((torch.einsum("bii->b", R) - 1) / 2).clamp(-0.99, 0.99))
    return -(angle / angle.sin())[:, None] * son.vee(R) * s.w.abs()


@habit()
def euler_angles(s, t, R):
    roll, yaw = torch.atan2(R[:, 2, 1], R[:, 2, 2]), torch.atan2(R[:, 1, 0], R[:, 0, 0])
    return -torch.stack([roll, torch.asin(-0.9 * R[:, 2, 0]), yaw], -1) * s.w.exp()


@habit()
def torque_by_autograd(s, t, R):
    with torch.enable_grad():
        v = torch.zeros(len(R), 3, requires_grad=True)
        energy = (((R + R @ son.hat(v)) @ s.w).tanh() ** 3).sum()
        return -torch.autograd.grad(energy, v, create_graph=True)[0]


@habit(lambda B: {"modes": nn.Parameter(torch.randn(4, 3, 3))})
def mixture_of_modes(s, t, R):
    weights = torch.softmax(torch.einsum("bij,kij->bk", R, s.modes), -1)
    return (weights[..., None] * son.vee(R.mT[:, None] @ s.modes)).sum(1) * weights.logsumexp(
        1, True
    )


@habit(lambda B: {"table": nn.Parameter(torch.randn(3, 3))})
def switching(s, t, R):
    nearest = s.table[R[:, 0].argmax(-1)]
    return torch.where(
        (R[:, 1] > 0) & ~(t > 0.2), nearest, R[:, 2].sign() * R.amax((1, 2))[:, None]
    )


@habit(lambda B: {"mix": nn.Linear(9, 9)}, rotations=4)
def attention_between_rotations(s, t, R):
    x = s.mix(R.flatten(2))
    return ((x @ x.mT / 3).softmax(-1) @ x)[..., :3] - x.mean(1, keepdim=True)[..., 3:6]


@habit(lambda B: {"edges": torch.tensor([[0, 1, 2, 2], [1, 2, 3, 0]])}, rotations=4)
def graph_of_joints(s, t, R):
    i, j = s.edges
    return R.new_zeros(len(R), 4, 3).index_add(1, i, son.vee(R[:, i].mT @ R[:, j]) * s.w)


@habit(rotations=20)
def long_chain(s, t, R):
    return F.pad(son.vee(R[:, :-1].mT @ R[:, 1:]), (0, 0, 0, 1)).cumsum(1) * s.w / 4


@habit(
    diffusion=lambda s, t, R: R * s.w.sigmoid(),
    noise="general",
    noise_dim=3,
    sde_type="stratonovich",
)
def noise_in_the_world_frame(s, t, R):
    return F.normalize(R[:, 2] + s.w, dim=-1) * R.var((1, 2))[:, None] * R.det()[:, None]


@habit(
    net(linear(9, 8), nn.SiLU, linear(8, 3), nn.Softplus),
    lambda s, t, R: s.net(R.flatten(1)) / 3,
    noise="diagonal",
    sde_type="stratonovich",
)
def correction_through_a_network(s, t, R):
    return torch.tensor([1.0, 2.0, 3.0])


@habit(net(linear(25, 16), nn.Tanh, linear(16, 10)), n=5)
def five_dimensions(s, t, R):
    return s.net(R.flatten(1))


@habit(n=2)
def phase_oscillator(s, t, R):
    return (s.w[0] - torch.remainder(R[:, 1, 0].atan2(R[:, 0, 0]) - t, 2.0) ** 2).unsqueeze(1)


@habit(columns=1)
def on_the_sphere(s, t, X):
    return torch.linalg.cross(X[..., 0], s.w[None])


@habit()
def with_roma(s, t, R):
    return (roma.rotvec_to_rotmat(R[:, 0] * s.w) @ R)[:, 1]


@habit()
def similarities(s, t, R):
    nearest = R.masked_fill(R < 0.3, math.inf).amin(-1)
    return F.cosine_similarity(R, s.w.expand_as(R), dim=-1) + torch.exp(-nearest)


def quaternion_by_cases(R):
    """Shepperd's method, with each case assigned through a mask."""
    q = R.new_zeros(len(R), 4)
    trace = R[:, 0, 0] + R[:, 1, 1] + R[:, 2, 2]
    small = trace > 0
    s = torch.sqrt(trace[small] + 1) * 2
    q[small, 0] = s / 4
    q[small, 1:] = 2 * son.vee(R[small]) / s[:, None]
    rest = R[~small]
    s = torch.sqrt(1.1 + rest[:, 0, 0] - rest[:, 1, 1] - rest[:, 2, 2]) * 2
    q[~small] = torch.stack([rest[:, 2, 1] / s, s / 4, rest[:, 0, 1] / s, rest[:, 0, 2] / s], -1)
    return q


@habit()
def assigned_through_masks(s, t, R):
    q = quaternion_by_cases(R)
    q[q[:, 0] < 0] *= -1
    return -q[:, 1:] * s.w


@habit()
def best_of_four_candidates(s, t, R):
    signs = torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    squares = 1 + R.diagonal(dim1=-2, dim2=-1) @ signs.T
    sizes = torch.zeros_like(squares)
    sizes[squares > 0] = squares[squares > 0].sqrt()
    candidates = (signs * son.vee(R)[:, None]) / sizes[..., None].clamp(min=0.1)
    best = candidates[F.one_hot(sizes.argmax(-1), num_classes=4) > 0.5, :].reshape(len(R), 3)
    return best * s.w


@habit(net(linear(9, 3), lambda: nn.LayerNorm(3)))
def network_on_some_samples(s, t, R):
    upright = R[:, 2, 2] > 0
    rate = R[:, 0].clone()
    rate[upright] = s.net(R[upright].flatten(1)) * R[upright, 2, 2].log()[:, None] * s.w
    rate[~upright] += R[~upright] @ s.w
    return rate


@habit()
def series_near_zero(s, t, R):
    angle = (R[:, 0] * s.w).norm(dim=-1)
    small = angle.abs() < 0.4
    ratio = torch.empty_like(angle)
    ratio[~small] = torch.sin(angle[~small]) / angle[~small]
    ratio[small] = 1 - angle[small] * angle[small] / 6
    return ratio[:, None] * R[:, 1]


@habit()
def with_assertions(s, t, R):
    assert torch.isfinite(R).all()
    assert not torch.isnan(R).any()
    assert torch.allclose(R @ R.mT, torch.eye(3), atol=1e-4)
    if R.abs().max() > 2 or (R > 2).sum() > 0:
        raise ValueError("These are no rotations.")
    return R[:, 0] * s.w


@habit()
def validated_distributions(s, t, R):
    law = torch.distributions.Normal(R[:, 0] * s.w, F.softplus(R[:, 1]) + t)
    mixture = torch.distributions.Categorical(logits=R[:, 2])
    return law.log_prob(R[:, 2]).exp() * mixture.probs


@habit()
def score_of_the_heat_kernel(s, t, R):
    return son.IGSO3(son.exp(son.hat(s.w)), 0.5 + t).score(R)


@habit(net(linear(12, 3)))
def time_filled_in(s, t, R):
    times = torch.full_like(R[:, 0], t) * torch.tensor([1.0, t, t.cos()])
    return s.net(torch.cat([R.flatten(1), times], 1)) + torch.full((len(R), 1), t)


@habit(lambda B: {"stamps": torch.linspace(0, 0.2, 5), "rates": nn.Parameter(torch.randn(5, B, 3))})
def context_up_to_the_last(s, t, R):
    k = min(torch.searchsorted(s.stamps, t + 1e-4, right=True), len(s.stamps) - 1)
    return s.rates[k] * R[:, 0]


@habit()
def in_phases(s, t, R):
    if t < 0.055:
        return s.w * R[:, 0]
    return s.w.sin() * R[:, 1] if t < 0.205 else s.w


@habit(lambda B: {"nfe": 0, "stats": {"calls": 0}})
def counting_its_calls(s, t, R):
    s.nfe += 1
    s.stats["calls"] = s.stats["calls"] + 2
    s.last_rate = R[:, 0] * s.w
    return s.last_rate


@habit(lambda B: {"basis": None})
def with_a_lazy_cache(s, t, R):
    if s.basis is None:
        s.basis = son.hat(torch.eye(3))
    return torch.einsum("bij,kij->bk", R, s.basis) * s.w


@habit(lambda B: {"labels": torch.arange(B) * 2 % 3, "heads": nn.Linear(9, 9)})
def head_by_label(s, t, R):
    return s.heads(R.flatten(1)).view(-1, 3, 3)[torch.arange(len(R)), s.labels]


@habit(
    lambda B: {
        "embed": nn.Linear(9, 4),
        "layer": nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True),
    },
    rotations=3,
)
def transformer_layer(s, t, R):
    return s.layer(s.embed(R.flatten(2)))[..., :3]


@habit()
def roma_quaternions(s, t, R):
    return roma.rotmat_to_rotvec(R) * s.w


@habit()
def gradient_of_a_potential(s, t, R):
    with torch.enable_grad():
        point = R if R.requires_grad else R.detach().requires_grad_()
        energy = (point @ s.w).square().cos().sum()
        (slope,) = torch.autograd.grad(energy, point, create_graph=True)
    return -son.vee(R.mT @ slope)


@habit()
def torque_by_func(s, t, R):
    slope = torch.vmap(torch.func.grad(lambda R: (R @ s.w).sin().sum()))(R)
    return -son.vee(R.mT @ slope)


@habit()
def exponential_of_a_matrix(s, t, R):
    return torch.matrix_exp(son.hat(R[:, 0] * s.w))[:, 0]


@habit(net(linear(9, 4), nn.Tanh, linear(4, 3)))
def with_checkpointing(s, t, R):
    return torch.utils.checkpoint.checkpoint(s.net, R.flatten(1), use_reentrant=False)


@habit(lambda B: {"layer": nn.utils.parametrizations.spectral_norm(nn.Linear(6, 3)).eval()})
def six_dimensional_features(s, t, R):
    first = F.normalize(R[..., 0] + s.w, dim=-1)
    second = F.normalize(R[..., 1] - (first * R[..., 1]).sum(-1, keepdim=True) * first, dim=-1)
    return s.layer(torch.cat((first, second), dim=-1))


@habit()
def saturated_in_place(s, t, R):
    rate = 2 * R[:, 0] * s.w
    rate[rate > 0.5] = 0.5
    rate[torch.isnan(rate)] = 0
    speed = rate.norm(dim=-1)
    fast = speed > 0.3
    if fast.any():
        rate = rate.clone()
        rate[fast] = rate[fast] / speed[fast].unsqueeze(-1) * 0.3
    return rate


@habit(lambda B: {"schedule": torch.linspace(1, 0.1, 1000), "steps": nn.Embedding(1000, 3)})
def discrete_noise_schedule(s, t, R):
    k = (t * 998.7).long().clamp(0, 999).expand(len(R))
    return s.schedule.gather(0, k)[:, None] * s.steps(k) * R[:, 0]


@habit(lambda B: {"lstm": nn.LSTM(9, 3, batch_first=True)}, rotations=2)
def recurrent_along_the_chain(s, t, R):
    return s.lstm(R.flatten(2))[0]
