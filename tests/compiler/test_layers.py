"""Layers and look-ups on a whole batch, where the lowering must also find the samples."""

import math

import pytest
import torch
from graphs import lower
from habits import Equation
from support import COARSE, F32, F64, all_close, close, rotations, with_gradients
from torch import distributions, nn
from torch.nn import functional as F

import torchsde_son as son
from torchsde_son._compiler.capture.tape import Refusal

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

BATCH = 5
JOINTS = 4
DRIFTS = {}


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(F64)
    yield
    torch.set_default_dtype(F32)


def drift(**held):
    """Register a function from `(BATCH, JOINTS, 3, 3)` rotations to `(BATCH, JOINTS, 3)`.

    Each keyword makes an attribute of the equation.
    """

    def register(function):
        def make():
            attributes = {name: maker() for name, maker in held.items()}
            return Equation(lambda s, t, R: function(s, R), held=attributes, rotations=JOINTS)

        DRIFTS[function.__name__] = make
        return function

    return register


def parameter(*shape):
    return lambda: nn.Parameter(torch.randn(shape) / 2)


def labels(count, *shape):
    return lambda: torch.randint(count, shape)


def features(R):
    return R.flatten(2)[..., :8]


def padding():
    return torch.arange(JOINTS) >= torch.tensor([4, 3, 2, 4, 1])[:, None]


def edges():
    return torch.tensor([[0, 1, 2, 2, 3], [1, 2, 1, 0, 1]])  # as many as there are samples


def encoder_layer(**options):
    return nn.TransformerEncoderLayer(8, 2, 6, dropout=0, batch_first=True, **options)


# Attention


@drift(attend=lambda: nn.MultiheadAttention(8, 2))
def attention_with_the_batch_second(s, R):
    x = features(R).transpose(0, 1)
    mixed, weights = s.attend(x, x, x)
    return mixed.transpose(0, 1)[..., :3] + weights[..., :3]


@drift(attend=lambda: nn.MultiheadAttention(8, 2, batch_first=True).eval(), padding=padding)
def attention_with_padding(s, R):
    x = features(R)
    return s.attend(x, x, x, key_padding_mask=s.padding, need_weights=False)[0][..., :3]


@drift(layer=encoder_layer)
def transformer_in_training(s, R):
    return s.layer(features(R))[..., :3]


@drift(layer=lambda: encoder_layer(norm_first=True, activation="gelu").eval(), padding=padding)
def transformer_in_evaluation(s, R):
    return s.layer(features(R), src_key_padding_mask=s.padding)[..., :3]


@drift()
def causal_attention(s, R):
    x = R.transpose(1, 2).contiguous()
    return F.scaled_dot_product_attention(x * s.w, x, x, is_causal=True).sum(1)


@drift(padding=padding)
def attention_with_rows_that_see_nothing(s, R):
    sees = ~s.padding[:, :, None] & ~s.padding[:, None, :]
    x = R[..., 0] * s.w
    heads = F.scaled_dot_product_attention(*[x[:, None]] * 3, attn_mask=sees[:, None])
    return F.scaled_dot_product_attention(x, x, x, attn_mask=sees) + heads[:, 0]


# Other layers


@drift(
    net=lambda: nn.Sequential(
        nn.Conv1d(9, 4, 3, padding=1, padding_mode="circular"),
        nn.GroupNorm(2, 4),
        nn.Conv1d(4, 4, 2, groups=2, dilation=2, padding="same"),
        nn.BatchNorm1d(4).eval(),
        nn.InstanceNorm1d(4, affine=True),
        nn.MaxPool1d(2),
        nn.ConvTranspose1d(4, 3, 2, stride=2),
    )
)
def convolutions_along_a_chain(s, R):
    return s.net(R.flatten(2).mT).mT


@drift(net=lambda: nn.Sequential(nn.Conv2d(4, 4, 2, padding=1), nn.AvgPool2d((2, 3), 1)))
def convolution_of_an_image(s, R):
    image = s.net(R)
    return image[..., 0] * F.adaptive_max_pool2d(image, 1)[..., 0]


@drift(lstm=lambda: nn.LSTMCell(9, 3), gru=lambda: nn.GRU(9, 3, batch_first=True))
def recurrent_layers(s, R):
    hidden, cell = s.lstm(R[:, 0].flatten(1), (R[:, 1, 0], R[:, 2, 0]))
    return s.gru(R.flatten(2))[0] + (hidden * cell)[:, None]


@drift(layer=lambda: nn.Bilinear(3, 3, 3))
def bilinear_layer(s, R):
    return s.layer(R[..., 0], R[..., 1]).cumprod(1)


@drift(
    net=lambda: nn.Sequential(
        nn.InstanceNorm1d(4),
        nn.Conv1d(4, 2, 2),
        nn.BatchNorm1d(2).eval(),
        nn.LogSigmoid(),
        nn.LayerNorm(2),
    )
)
def gradient_of_a_network(s, R):
    with torch.enable_grad():
        v = torch.zeros(BATCH, JOINTS, 3, requires_grad=True)
        x = R[..., 0] + v
        energy = s.net(x)[..., 0].sum()
        return torch.autograd.grad(energy, v, create_graph=True)[0]


# Neighbours and graphs


@drift(centres=parameter(6, 3))
def distances_to_centres(s, R):
    weights = torch.cdist(R[..., 0].reshape(-1, 3), s.centres).neg().softmax(-1)
    return (weights @ s.centres).view(BATCH, JOINTS, 3)


@drift()
def nearest_neighbours(s, R):
    x = R[..., 0] * s.w
    distances, nearest = torch.cdist(x, x).topk(3, largest=False)
    neighbours = x[torch.arange(len(x))[:, None, None], nearest[..., 1:]]
    return (neighbours * distances[..., 1:, None]).sum(2) + x.sort(1).values


@drift(edges=edges)
def messages_along_edges(s, R):
    source, target = s.edges
    messages = son.vee(R[:, source].mT @ R[:, target]) * s.w
    index = target[None, :, None].expand_as(messages)
    zeros = torch.zeros(BATCH, JOINTS, 3)
    pooled = [
        zeros.scatter_reduce(1, index, messages, kind, include_self=False)
        for kind in ("sum", "mean", "amax", "prod")
    ]
    return sum(pooled) + zeros.index_add(1, source, messages)


@drift(edges=edges)
def one_graph_for_the_whole_batch(s, R):
    offsets = torch.arange(BATCH)[:, None] * JOINTS
    source, target = (s.edges[:, None] + offsets).flatten(1)
    x = R[..., 0].reshape(-1, 3) * s.w
    return torch.zeros_like(x).index_add_(0, target, x[source].sin()).view(BATCH, JOINTS, 3)


# Indices that depend on the state


@drift(table=parameter(1000, 3), own=parameter(BATCH, 20))
def long_tables(s, R):
    cell = ((R[..., 0, 0] + 1) * 499.5).long()
    bins = torch.zeros(BATCH, 9).scatter_add(1, cell % 9, R[..., 1, 1])
    return s.table[cell] * R[..., 2] + (s.own.gather(1, cell // 50) + bins[:, 2:6])[..., None]


@drift(
    grid=parameter(7, 8, 3),
    knots=lambda: torch.linspace(-1, 1, 7),
    words=lambda: nn.Embedding(9, 3, 4),
)
def table_with_two_axes(s, R):
    row = torch.bucketize(R[..., 0, 0].contiguous(), s.knots) - 1
    column = (R[..., 1, 1] * 4).floor().long()
    return s.grid[row, column] * R[..., 2] + s.words(column + 4)


@drift(image=parameter(1, 3, 5, 6))
def interpolated_field(s, R):
    return F.grid_sample(s.image.expand(BATCH, -1, -1, -1), R[..., :1, :2], align_corners=True)[
        ..., 0
    ].mT


@drift()
def assignment_through_a_mask(s, R):
    x = R[..., 0] * s.w
    x[x < -0.2] = 0.3
    x[R[..., 1, 1] > 0] = s.w
    return x.scatter(2, R[..., 2].argmax(-1, keepdim=True), 1.0)


@drift(labels=labels(3, BATCH), words=lambda: nn.Embedding(3, 3))
def stored_labels(s, R):
    by_gather = R.gather(2, s.labels.view(-1, 1, 1, 1).expand(-1, JOINTS, 1, 3))[:, :, 0]
    return by_gather * R[torch.arange(BATCH), :, :, s.labels] + s.words(s.labels)[:, None]


# Matrices and densities


@drift()
def factorisations(s, R):
    M = R @ torch.diag(s.w.exp()) @ R.mT
    L = torch.linalg.cholesky(M)
    x = torch.cholesky_solve(R[..., :1], L)
    x = x + torch.linalg.solve_triangular(L, R[..., 1:2], upper=False)
    return x[..., 0] + torch.linalg.qr(M).R[..., 0, :] + torch.linalg.pinv(M[..., :2])[..., 0, :]


@drift(shift=parameter(4, 4))
def larger_matrices(s, R):
    A = R.flatten(2)[..., :4] + s.shift
    volume = A.det() + torch.linalg.slogdet(A).logabsdet / 9
    return torch.matrix_exp(A)[..., :3] * volume[:, None, None] / 4


@drift(shift=parameter(3, 3))
def nearest_rotation(s, R):
    U, S, Vh = torch.linalg.svd(R[:, :1] + s.shift)
    ones = torch.ones(BATCH, 1)
    flip = torch.stack([ones, ones, (U.det() * Vh.det()).sign()], -1)
    return (U @ flip.diag_embed() @ Vh @ R)[..., 0] * S


@drift(target=lambda: rotations(n=4))
def logarithm_in_four_dimensions(s, R):
    return son.log(son.exp(son.hat(R[:, :2, 0].flatten(1) / 2)) @ s.target)[..., :3]


@drift(root=lambda: torch.randn(3, 3).tril(-1) + torch.eye(3))
def log_densities(s, R):
    x = R[..., 0]
    positive = x.exp()
    laws = distributions
    unchecked = {"validate_args": False}
    total = laws.Gamma(positive, 2.0, **unchecked).log_prob(s.w.exp())
    total = total + laws.Beta(positive, 2.0, **unchecked).log_prob(s.w.sigmoid())
    total = total + laws.StudentT(positive, **unchecked).entropy()
    total = total + laws.Normal(x, 1.0, **unchecked).icdf(x.sigmoid())
    normal = laws.MultivariateNormal(s.w, scale_tril=s.root, **unchecked)
    return (total + normal.log_prob(x)[..., None]) / 9


@drift(target=lambda: rotations(JOINTS))
def score_of_the_heat_kernel(s, R):
    return son.IGSO3(s.target, s.w[0].exp(), validate_args=False).score(R) / 4


@pytest.mark.parametrize(
    ("name", "grad", "builds_in_indices"),
    [
        *((name, True, name != "stored_labels") for name in DRIFTS),
        *((name, False, True) for name in DRIFTS if "attention" in name or "transformer" in name),
        ("messages_along_edges", True, False),
    ],
)
def test_the_graph_equals_torch(name, grad, builds_in_indices):
    sde = DRIFTS[name]()
    R = rotations(BATCH, JOINTS).requires_grad_(grad)
    seed = torch.randn(BATCH, JOINTS, 3)
    with torch.set_grad_enabled(grad):
        expected = sde.drift(None, R)
        lowered = lower(lambda R: [sde.drift(None, R)], [R], [seed], builds_in_indices)
    assert not lowered.is_flagged
    close(lowered.results[0], expected.detach())
    if grad:
        close(lowered.gradients[0], torch.autograd.grad(expected, R, seed)[0], 1e-10)


def solve_both_ways(sde, R0):
    results = []
    for options in {}, {"compile": True}:
        Rs = son.sdeint(sde, R0, [0, 0.1], dt=0.005, seed=0, method="slem", options=options)
        results.append(with_gradients(Rs, [R0, *sde.parameters()]))
    return results


@pytest.mark.parametrize(
    "name", [x if x == "long_tables" else pytest.param(x, marks=pytest.mark.sweep) for x in DRIFTS]
)
def test_the_kernel_equals_eager_steps(name):
    """A fallback would warn, and so fail."""
    all_close(*solve_both_ways(DRIFTS[name](), rotations(BATCH, JOINTS).requires_grad_()), 1e-10)


def lowered(function, x):
    return lower(lambda x: [function(x)], [x], [torch.ones_like(x)])


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: x.long() * 73856093 % 17, 4.5),
        (lambda x: 2**24 + 1 - x.long() - 2**24, 0.5),
        (lambda x: (2**24 + 1) % x.long(), 7.0),
        (lambda x: x.to(torch.uint8) + 200, 100.0),
        (lambda x: x.long(), math.nan),
        (lambda x: torch.zeros(2, 1, dtype=F32) * x.log(), 0.0),
        (lambda x: 0 * x.sqrt(), -1.0),
        (lambda x: x.sqrt() @ torch.zeros(1, 1, dtype=F32), -1.0),
        (lambda x: torch.linalg.eigh(x.expand(2, 2).diag_embed())[1][:, 0, :1] ** 2, 1.0),
        (lambda x: son.log(x.expand(2, 4).diag_embed())[:, 0, :1], -1.0),
        (lambda x: x.expand(2, 3).topk(1).indices, 1.0),
    ],
)
def test_what_the_lanes_would_get_wrong_is_flagged(function, x):
    assert lowered(function, torch.full((2, 1), x, dtype=F32)).is_flagged


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x - x.mean(0), "mixes samples"),
        (lambda x: x.flip(0), "mixes samples"),
        (lambda x: x * x[:1], "mixes samples"),
        (lambda x: torch.cat([x[:1], x[1:].flip(1)]), "unlike another|mixes samples"),
        (lambda x: torch.cat([x[:1], x.sin()[1:]]), "unlike another"),
        (lambda x: torch.view_as_complex(x.clone()).abs()[:, None] * x, "complex"),
        (lambda x: torch.view_as_complex(x.clone()).conj().imag[:, None] * x, "complex"),
        (lambda x: x.view(torch.int64) * 1e-19, "views memory"),
        (lambda x: x.long() ^ 5, "bits of integers"),
        (lambda x: torch.linalg.svd(x.diag_embed() + 1).U[..., 0], "signs"),
        (lambda x: torch.linalg.eigh(x.diag_embed() + 1)[1].sum(-1).square(), "signs"),
        (lambda x: torch.linalg.eigh(x.diag_embed() + 1)[1].relu().prod(1), "signs"),
        (lambda x: torch.linalg.lstsq(x.diag_embed(), x[..., None])[0][..., 0], "pinv"),
    ],
)
def test_a_refusal_names_its_cause(function, reason):
    with pytest.raises(Refusal, match=reason):
        lowered(function, torch.randn(3, 2))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: x ** (1.1 + k / 10),
        lambda x, k: (2 + k) * x,
        lambda x, k: x.clamp(max=2 + k) / (3 + k),
        lambda x, k: F.leaky_relu(x - 1, 0.1 + k / 10),
    ],
)
def test_a_number_may_change_without_a_new_graph(function):
    x = torch.rand(3, 2) + 0.5
    both = [lowered(lambda x, k=k: function(x, k), x) for k in (0, 1)]
    assert str(both[0].graph) == str(both[1].graph)
    close(both[1].results[0], function(x, 1))


def test_a_square_is_a_product_and_a_graph_can_be_read():
    text = str(lowered(lambda x: (x**2).tanh(), torch.randn(3, 1)).graph)
    assert "%0 = mul(drawn0, drawn0)\n%1 = tanh(%0)" in text


def test_a_doubt_in_a_later_step_names_its_line_and_eager_steps_decide():
    def hashed(s, t, R):
        cell = (R[:, 0, 0].abs() + t * 1e9).long()
        return (cell * 2**30 % 7)[:, None] * s.w.detach()

    sde = Equation(hashed)
    with pytest.warns(UserWarning, match=r"cell \* 2\*\*30.*an integer is not within"):
        compiled = son.sdeint(
            sde, rotations(2), [0, 0.1], dt=0.01, seed=0, options={"compile": True}
        )
    close(compiled, son.sdeint(sde, compiled[0], [0, 0.1], dt=0.01, seed=0))
