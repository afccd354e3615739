"""Every operator that we lower or decompose, against torch's own, on the samples of its `op_db`."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from graphs import lower
from support import F32, F64, all_close, rotations
from torch.nn import functional as F
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

import torchsde_son as son
from torchsde_son._compiler.capture.rules import RULES
from torchsde_son._compiler.capture.tape import Refusal

MOST_NUMBERS = 700  # in the tensors of a sample
TOLERANCE = {F32: 2e-4, F64: 1e-9}
AWKWARD = [0, 0, 0, 1, 1, -1, 0.5, -0.5, 2, 3, -3, 6, 0.1]  # zeros, ties, bounds and multiples


class Case(NamedTuple):
    """A function that returns a list of tensors, and its arguments, which all count as state."""

    function: Callable
    tensors: list[torch.Tensor]


@functools.cache
def op_db():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from torch.testing._internal.common_methods_invocations import op_db
    return {op.full_name: op for op in op_db}


def case_of(operator, args, kwargs, fixed_indices=False):
    leaves, structure = tree_flatten((args, kwargs))
    places = [i for i, x in enumerate(leaves) if isinstance(x, torch.Tensor)]
    if fixed_indices:
        places = [i for i in places if leaves[i].is_floating_point()]

    def function(*tensors):
        given = list(leaves)
        for place, x in zip(places, tensors, strict=True):
            given[place] = x
        args, kwargs = tree_unflatten(given, structure)
        return [x for x in tree_leaves(operator(*args, **kwargs)) if isinstance(x, torch.Tensor)]

    return Case(function, [leaves[i] for i in places])


def cases_of(name, dtype, most, among=400):
    """From `op_db`. A sample that holds indices is tried with them fixed, and as state."""
    op = op_db()[name]
    if dtype not in op.supported_dtypes("cpu"):
        return
    torch.manual_seed(0)
    samples = op.sample_inputs("cpu", dtype, requires_grad=False, set_seed=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some samples are of torch's beta features
        samples = [x for x in itertools.islice(samples, among) if is_plain(x)]
    for sample in samples[:: -max(1, math.ceil(len(samples) / most))]:
        arguments = op.op, [sample.input, *sample.args], sample.kwargs
        case = case_of(*arguments)
        yield case
        if {x.is_floating_point() for x in case.tensors} == {True, False}:
            yield case_of(*arguments, fixed_indices=True)


def is_plain(sample):
    leaves = tree_leaves([sample.input, sample.args, sample.kwargs])
    tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
    is_dense = all(x.layout == torch.strided and not x.is_complex() for x in tensors)
    return tensors and is_dense and sum(x.numel() for x in tensors) <= MOST_NUMBERS


def with_values(case, values):
    """The case with its floats drawn from the `values`."""
    tensors = list(case.tensors)
    for i, x in enumerate(tensors):
        if x.is_floating_point():
            tensors[i] = torch.tensor(values, dtype=x.dtype)[torch.randint(len(values), x.shape)]
    return Case(case.function, tensors)


def gradient_of(case):
    """A function that takes the gradient of the case's, as an equation with an energy does."""

    def function(first, *others):
        results = [x for x in case.function(first, *others) if x.requires_grad]
        results = [x for x in results if x.dtype == first.dtype]
        weights = (torch.arange(x.numel(), dtype=x.dtype).cos().view(x.shape) for x in results)
        energy = sum((x * w).tanh().sum() for x, w in zip(results, weights, strict=True))
        return list(torch.autograd.grad(energy, first, create_graph=True))

    return Case(function, case.tensors)


def eager(case, dtype):
    """Its tensors, results, random gradients of those, and the gradients of its tensors."""
    tensors = [x.detach().clone().requires_grad_(x.is_floating_point()) for x in case.tensors]
    results = case.function(*(x.clone() for x in tensors))
    seeds = [torch.rand(x.shape, dtype=dtype) + 0.5 for x in results]
    pairs = zip(results, seeds, strict=True)
    losses = [(x * seed).sum() for x, seed in pairs if x.requires_grad]
    try:
        if losses:
            sum(losses).backward()
        gradients = [torch.zeros(x.shape) if x.grad is None else x.grad for x in tensors]
    except RuntimeError:  # torch has no derivative for it
        gradients = [torch.full(x.shape, math.nan) for x in tensors]
    return tensors, results, seeds, gradients


def differences(found, expected, tolerance):
    """Where two tensors differ by more than the tolerance, relative to the largest finite entry."""
    found = found.double().flatten()
    expected = expected.detach().double().flatten()
    scale = max([1, *expected[expected.isfinite()].abs().tolist()])
    return ~torch.isclose(found, expected, rtol=0, atol=tolerance * scale, equal_nan=True)


def check(case, dtype=F64):
    """Assert that the graph gives what torch gives, and return the operators that it was made of.

    That set is empty if the case is refused or flagged, or is an error in torch too.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tensors, results, seeds, gradients = eager(case, dtype)
        except (RuntimeError, ValueError, IndexError, TypeError, AssertionError):
            return set()
        if not results or any(x.is_complex() or x.layout != torch.strided for x in results):
            return set()
        try:
            lowered = lower(
                lambda *batches: case.function(*(x[0] for x in batches)),
                [x[None] for x in tensors],
                [seed[None] for seed in seeds],
            )
        except Refusal:
            return set()
    if lowered.is_flagged:
        return set()

    has_infinities = not all(x.isfinite().all() for x in tensors)
    tolerance = max(TOLERANCE.get(x.dtype, 0) for x in [*tensors, *results, *seeds])
    for found, expected in zip(lowered.results, results, strict=True):
        wrong = differences(found, expected, tolerance)
        if has_infinities:  # which the order of operations may turn into NaN, or not
            wrong &= found.flatten().isfinite() | (expected.isfinite() & found.isinf()).flatten()
        assert not wrong.any(), report("values", wrong, found, expected, tensors)
    if not all(x.isfinite().all() for x in results):
        return lowered.operators
    for found, expected in zip(lowered.gradients, gradients, strict=True):
        # Where torch has no gradient, the graph may have one. Where only the graph has none, eager
        # steps decide, which is allowed for infinite arguments.
        wrong = differences(found, expected, tolerance) & expected.flatten().isfinite()
        if has_infinities:
            wrong &= found.flatten().isfinite()
        assert not wrong.any(), report("gradients", wrong, found, expected, tensors)
    return lowered.operators


def report(what, wrong, found, expected, tensors):
    places = wrong.nonzero()[:3, 0]
    given = [x.flatten()[places].tolist() if x.numel() == len(wrong) else x.shape for x in tensors]
    found, expected = (x.flatten()[places].tolist() for x in (found, expected))
    return f"{what} {found}, not {expected}, at {given}"


# The samples of these reach the rules whose names `op_db` does not have.
OTHER_NAMES = [
    *("softmax", "log_softmax", "cdist", "to", "__getitem__", "rsub", "special.xlog1py"),
    *("special.log_ndtr", "linalg.cross", "linalg.det", "linalg.slogdet", "linalg.solve"),
    *("linalg.inv", "linalg.cholesky", "linalg.solve_triangular", "linalg.qr", "linalg.pinv"),
    *("linalg.vector_norm", "div.floor_rounding", "index_reduce.amax"),
    *("scatter_reduce.amax", "polygamma.polygamma_n_1", "torch.ops.aten._safe_softmax.default"),
    *("nn.functional.logsigmoid", "nn.functional.layer_norm", "nn.functional.conv1d"),
]

aten = torch.ops.aten


def random(*shape):
    return torch.randn(shape, dtype=F64)


def fused_attention(x):
    layer = torch.nn.TransformerEncoderLayer(4, 2, 3, 0, batch_first=True, dtype=F64).eval()
    attention = layer.self_attn
    projections = [attention.in_proj_weight, attention.in_proj_bias]
    projections += attention.out_proj.parameters()
    others = [*layer.norm1.parameters(), *layer.norm2.parameters()]
    others += [*layer.linear1.parameters(), *layer.linear2.parameters()]
    padding = torch.tensor([[False, False, True], [False, False, False]])

    @torch.no_grad()
    def function(x):
        return [
            *aten._native_multi_head_attention(x, x, x, 4, 2, *projections, padding, True, True, 1),
            *aten._native_multi_head_attention(x, x, x, 4, 2, *projections, None, True, False),
            *(
                aten._transformer_encoder_layer_fwd(x, 4, 2, *projections, flag, flag, 0.1, *others)
                for flag in (False, True)
            ),
        ]

    return Case(function, [x])


def spectra(A):
    """Functions of singular vectors and eigenvectors in which their signs cancel."""
    results = [torch.linalg.svdvals(A.detach())]
    for B in A, A.mT:
        U, S, Vh = torch.linalg.svd(B, full_matrices=False)
        results += [U * S.cos() @ Vh, U.abs()]
    for triangle in "LU":
        values, V = torch.linalg.eigh(A[:2], triangle)
        results += [values, V[:, :1] @ V[:, :1].mT]
    return results


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_jacobi_converges_for_random_matrices(n, dtype):
    A = torch.randn(2000, n, n, dtype=dtype)
    values = torch.linalg.svdvals(A), torch.linalg.eigvalsh(A)
    lowered = lower(lambda A: [torch.linalg.svdvals(A), torch.linalg.eigvalsh(A)], [A], values)
    assert not lowered.is_flagged
    all_close(lowered.results, values, 100 * torch.finfo(dtype).eps)


def own_cases():
    """For the rules that the small samples of `op_db` do not reach."""
    x = random(2, 3, 4)
    index = torch.tensor([1, 0])
    for function in [
        lambda x: [
            x @ x.mT,
            torch.matrix_exp(x[..., :3]),
            F.bilinear(x[0], x[1], x[:, :1].mT @ x[:, 1:2]),
        ],
        lambda x: [x.slice_scatter(x[:, 1:], 1, 0, 2), x.clone().zero_(), x.clone().copy_(x[0])],
        lambda x: [aten._unsafe_index(x, [index]), aten._unsafe_index_put(x, [index], x)],
        lambda x: [aten._index_put_impl_(x.clone(), [index], x, True), F.pdist(x[0])],
        lambda x: [(x > 0) ^ (x > 1), (x > 0) & (x < 1), ~(x > 0) | (x > 1)],
        lambda x: [F.pad(y, (1, 1) * (y.ndim - 1), mode) for y in (x[0], x) for mode in PADDINGS],
        lambda x: [F.max_pool2d(x, 2, padding=1), F.adaptive_max_pool2d(x, 2), F.avg_pool2d(x, 2)],
        lambda x: [F.scaled_dot_product_attention(x[None], x[None], x[None], is_causal=True)],
        lambda x: [aten._euclidean_dist(x[0], x[1]), F.embedding(index, x[0])],
        lambda x: [*x.max(1), x.min(), x[0].max(x[1]), x.index_put([index], x[0], True)],
        lambda x: [son.vee(son.hat(x[..., :3]))],
    ]:
        yield Case(function, [x])
    yield fused_attention(x)
    yield Case(spectra, [random(3, 2)])
    yield Case(lambda x: [son.log(x)], [rotations(2, n=2)])
    activations = [torch.tanh, torch.sigmoid, F.relu, F.softplus, F.logsigmoid, F.hardsigmoid]
    for function in [
        lambda x: [activation(x) for activation in activations[:-1]],
        lambda x: [x[0], x[:, 1:], x.diagonal(), F.layer_norm(x, [4])],
        lambda x: [F.instance_norm(x), F.batch_norm(x, *x.detach()[:, :, 0].exp())],
        lambda x: [F.conv1d(x, x.detach()[..., :2], stride=2)],
        lambda x: [F.hardsigmoid(x), torch.cdist(x[0], x[1].detach())],
    ]:
        yield gradient_of(Case(function, [x]))


PADDINGS = ["reflect", "replicate"]


def test_every_rule_has_a_case_that_agrees_with_torch():
    reached = set()
    for case in own_cases():
        reached |= check(case)
    names = [name for name in op_db() if name.removeprefix("nn.functional.") in RULES]
    for name in [*OTHER_NAMES, *names]:
        if name not in op_db():  # an older torch
            continue
        found = set()
        for case in cases_of(name, F64, most=6, among=12):
            found = check(case)
            if found:
                check(with_values(case, AWKWARD))
                break
        reached |= found

    # Whole solves test the steps' own functions, and `test_layers.py` tests refusals.
    untested = {name for name, rule in RULES.items() if name not in reached}
    assert {
        x for x in untested if not RULES[x].lower.__module__.endswith(("ours", "refused"))
    } == set()


@pytest.mark.parametrize(
    ("function", "values"),
    [
        (lambda x: [x % 0.1, x % -0.1, x.fmod(0.1), 1.0 % x], [1.0, 0.3, -0.7, 0.1, 2.0]),
        (lambda x: [x.detach() // 0.1, x.div(0.1, rounding_mode="floor")], [1.0, 0.3, -0.7]),
        (lambda x: [x.norm(p=p) for p in (0.5, 1, 2, 3, 4, 2.5, math.inf)], [0.0, 0.0]),
        (lambda x: [x.norm(p=p) for p in (0.5, 1.5, 3, -math.inf)], [0.0, 2.0, -2.0]),
        (lambda x: [x**1.5, x**2.5, x**3, x**0], [0.0, 2.0]),
        (lambda x: [aten._safe_softmax(x - math.inf, 0)], [0.0, 2.0]),
        (
            lambda x: [(x - math.inf).logsumexp(0), x.masked_fill(x > 1, math.inf).cumsum(0)],
            [0.0, 2.0],
        ),
        (lambda x: [x.erfinv()], [0.0, 1e-12, -0.009, 0.011, 0.499, -0.9, 0.999]),
        (lambda x: [x.lgamma(), x.digamma()], [1e-2, 0.7, 1.0, 2.0, 40.0, -0.5, -7.3]),
        (lambda x: [x[:0].sum(), x[:0].prod(), x[None, :0] @ x[:0, None]], [1.0]),
    ],
)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_multiples_zeros_and_empty_axes(function, values, dtype):
    assert check(Case(function, [torch.tensor(values, dtype=dtype)]), dtype)


def check_variants(name):
    """Awkward values go only to what is lowered, since some of LAPACK cannot bear NaN."""
    # In float32, torch's own gradient of `logcumsumexp` has three digits at its largest samples.
    for dtype in [F64] if name == "logcumsumexp" else [F64, F32]:
        for case in cases_of(name, dtype, most=4):
            if not check(case, dtype):
                continue
            check(with_values(case, AWKWARD), dtype)
            if "grid_sample" not in name:  # whose backward pass crashes torch at NaN
                check(with_values(case, [*AWKWARD, math.inf, -math.inf, math.nan]), dtype)
    for case in cases_of(name, F64, most=2):
        check(gradient_of(case))
    for dtype in torch.int64, torch.bool:
        for case in cases_of(name, dtype, most=2):
            check(case, F32)


@pytest.mark.sweep
@pytest.mark.parametrize("part", range(20))
def test_all_of_op_db(part):
    failures = {}
    for name in list(op_db())[part::20]:
        if "empty" in name:  # its results are undefined
            continue
        try:
            check_variants(name)
        except AssertionError as error:
            failures[name] = str(error)
    assert failures == {}
