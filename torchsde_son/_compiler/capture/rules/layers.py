"""Layers of neural networks that torch runs as one operator."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ...graph.graph import Symbols
from ...graph.operations import ZERO
from ..samples import Codes, rows
from ..tape import Refusal
from .elementwise import gelu, relu
from .matrices import matmul
from .reductions import first_largest, logsumexp, mean, safe_softmax, softmax
from .table import Call, rule

# Normalisation


@rule("native_layer_norm")
def _layer_norm(
    call: Call, x: Codes, shape: list[int], weight: Codes | None, bias: Codes | None, eps: float
) -> list[Codes]:
    """The result, the mean and the inverse of the standard deviation."""

    def formula(x: Symbols, weight: Symbols, bias: Symbols) -> tuple[Symbols, ...]:
        centre = mean(x)
        gaps = x - centre[..., None]
        scale = 1 / (mean(gaps * gaps) + eps)("sqrt")
        return gaps * scale[..., None] * weight + bias, centre, scale

    if weight is None:
        weight = call.constant(1, *shape)
    if bias is None:
        bias = call.constant(0, *shape)
    return call.apply(formula, *(rows(y.flatten(-len(shape)), 1) for y in (x, weight, bias)))


@rule("native_layer_norm_backward")
def _layer_norm_backward(
    call: Call,
    gradient: Codes,
    x: Codes,
    shape: list[int],
    centre: Codes,
    scale: Codes,
    weight: Codes | None,
    bias: Codes | None,
    wanted: list[bool],
) -> list[Codes]:
    _refuse_gradients_of_parameters(wanted)
    if weight is None:
        weight = call.constant(1, *shape)
    operands = (rows(y.flatten(-len(shape)), 1) for y in (gradient, x, weight, scale))
    return call.apply(_normalisation_backward, *operands)


@rule("native_batch_norm_backward")
def _batch_norm_backward(
    call: Call,
    gradient: Codes,
    x: Codes,
    weight: Codes | None,
    running_mean: Codes,
    running_variance: Codes,
    centre: Codes,
    scale: Codes,
    training: bool,
    eps: float,
    wanted: list[bool],
) -> Codes:
    """In training it serves `InstanceNorm`, for which torch puts the samples among the channels."""
    _refuse_gradients_of_parameters(wanted)
    if weight is None:
        weight = call.constant(1, x.shape[1])
    gradient = gradient.movedim(1, -1)
    if training:
        by_channel = (
            y.reshape(-1, x.shape[1]).T for y in (gradient, x.movedim(1, -1), weight, scale)
        )
        result = call.apply(_normalisation_backward, *(rows(y, 1) for y in by_channel))[0].T
    else:
        result = call.apply(
            lambda gradient, weight, variance: gradient * weight / (variance + eps)("sqrt"),
            *(rows(y, 1) for y in (gradient, weight, running_variance)),
        )[0]
    return result.reshape(gradient.shape).movedim(-1, 1)


def _normalisation_backward(
    gradient: Symbols, x: Symbols, weight: Symbols, scale: Symbols
) -> Symbols:
    """torch's decompositions take the mean and `scale` for constants, but they depend on `x`."""
    gaps = x - mean(x)[..., None]
    scale = scale.detach()
    scale = scale.with_gradient_of(mean(gaps * gaps)[..., None] * scale * scale * scale * -0.5)
    normal = gaps * scale
    inner = gradient * weight
    return (inner - mean(inner)[..., None] - normal * mean(inner * normal)[..., None]) * scale


def _refuse_gradients_of_parameters(wanted: list[bool]) -> None:
    if any(wanted[1:]):
        raise Refusal(
            "it mixes samples, in the gradient of a layer's parameters. Take `autograd.grad` with "
            "respect to the state alone."
        )


# Attention


def _linear(call: Call, x: Codes, weight: Codes, bias: Codes) -> Codes:
    def formula(x: Symbols, weight: Symbols, bias: Symbols) -> Symbols:
        return (x[:, None] @ weight.mT)[:, 0] + bias

    return call.apply(formula, rows(x, 1), rows(weight, 2), rows(bias, 1))[0]


def _scores(call: Call, query: Codes, key: Codes, scale: float | None, bias: Codes | None) -> Codes:
    """From `(..., L, E)` and `(..., S, E)` to `(..., L, S)`."""
    if scale is None:
        scale = query.shape[-1] ** -0.5
    if bias is None:
        bias = call.constant(0)
    return call.each(lambda x, bias: x * scale + bias, matmul(call, query, key.mT), bias)


@rule("_scaled_dot_product_flash_attention_for_cpu")
def _flash_attention(
    call: Call,
    query: Codes,
    key: Codes,
    value: Codes,
    dropout: float = 0.0,
    is_causal: bool = False,
    attn_mask: Codes | None = None,
    scale: float | None = None,
) -> list[Codes]:
    """On `(batch, heads, length, features)`. Several heads may share a key and a value."""
    sharing = query.shape[1] // key.shape[1]
    scores = _scores(call, query, key.repeat_interleave(sharing, 1), scale, attn_mask)
    if is_causal:
        is_visible = torch.ones(scores.shape[-2:], dtype=torch.bool).tril()
        scores = torch.where(is_visible, scores, call.constant(-math.inf))
    weights, totals = call.apply(lambda x: (safe_softmax(x), logsumexp(x)), rows(scores, 1))
    return [matmul(call, weights, value.repeat_interleave(sharing, 1)), totals]


@rule("_native_multi_head_attention")
def _multi_head_attention(
    call: Call,
    query: Codes,
    key: Codes,
    value: Codes,
    features: int,
    heads: int,
    in_weight: Codes,
    in_bias: Codes,
    out_weight: Codes,
    out_bias: Codes,
    mask: Codes | None = None,
    need_weights: bool = True,
    average_weights: bool = True,
    mask_type: int | None = None,
) -> list[Codes]:
    """What `MultiheadAttention` runs where no gradient is needed, on `(batch, length, features)`.

    The mask hides an entry wherever it is not zero.
    """
    projections = zip((query, key, value), in_weight.chunk(3), in_bias.chunk(3), strict=True)
    query, key, value = (
        _linear(call, *projection).unflatten(-1, (heads, -1)).transpose(1, 2)
        for projection in projections
    )
    scores = _scores(call, query, key, None, None)
    if mask is not None:
        if mask_type == 1:  # of the keys that are padding, `(batch, length)`
            mask = mask[:, None, None, :]
        scores = call.each(lambda x, mask: mask.where(-math.inf, x), scores, mask)
    weights = call.along(-1, softmax, scores)[0]
    mixed = matmul(call, weights, value).transpose(1, 2).flatten(2)
    if average_weights:
        weights = call.apply(mean, rows(weights.movedim(1, -1), 1))[0]
    return [_linear(call, mixed, out_weight, out_bias), weights]


@rule("_transformer_encoder_layer_fwd")
def _encoder_layer(
    call: Call,
    x: Codes,
    features: int,
    heads: int,
    in_weight: Codes,
    in_bias: Codes,
    out_weight: Codes,
    out_bias: Codes,
    use_gelu: bool,
    norm_first: bool,
    eps: float,
    norm_weight_1: Codes,
    norm_bias_1: Codes,
    norm_weight_2: Codes,
    norm_bias_2: Codes,
    weight_1: Codes,
    bias_1: Codes,
    weight_2: Codes,
    bias_2: Codes,
    mask: Codes | None = None,
    mask_type: int | None = None,
) -> Codes:
    """What `TransformerEncoderLayer` runs where no gradient is needed."""

    def attend(x: Codes) -> Codes:
        parameters = in_weight, in_bias, out_weight, out_bias
        return _multi_head_attention(
            call, x, x, x, features, heads, *parameters, mask, False, False, mask_type
        )[0]

    def feed_forward(x: Codes) -> Codes:
        hidden = call.each(gelu if use_gelu else relu, _linear(call, x, weight_1, bias_1))
        return _linear(call, hidden, weight_2, bias_2)

    blocks = (attend, norm_weight_1, norm_bias_1), (feed_forward, norm_weight_2, norm_bias_2)
    for block, weight, bias in blocks:
        if norm_first:
            normal = _layer_norm(call, x, [features], weight, bias, eps)[0]
            x = call.each(Symbols.__add__, x, block(normal))
        else:
            total = call.each(Symbols.__add__, x, block(x))
            x = _layer_norm(call, total, [features], weight, bias, eps)[0]
    return x


# Convolution and pooling


def _for_each_axis(setting: int | Sequence[int], count: int) -> list[int]:
    return np.broadcast_to(setting, count).tolist()


def _windows(
    x: Codes,
    counts: Sequence[int],
    size: Sequence[int],
    stride: int | Sequence[int],
    padding: int | Sequence[int],
    dilation: int | Sequence[int],
    outside: int,
) -> Codes:
    """The windows over the last axes of `x`, as `(..., *counts, entries of a window)`.

    What lies beyond `x` has the code `outside`.
    """
    axes = len(counts)
    first_axis = x.ndim - axes
    settings = (_for_each_axis(setting, axes) for setting in (size, stride, padding, dilation))
    for axis, (count, width, step, pad, gap) in enumerate(zip(counts, *settings, strict=True)):
        places = torch.arange(count)[:, None] * step + torch.arange(width) * gap - pad
        x = x.movedim(first_axis + axis, -1)
        places[(places < 0) | (places >= x.shape[-1])] = -1
        x = torch.nn.functional.pad(x, (0, 1), value=outside)[..., places]
        x = x.movedim(-2, first_axis + axis)
    return x.flatten(-axes)


@rule("convolution")
def _convolution(
    call: Call,
    x: Codes,
    weight: Codes,
    bias: Codes | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Codes:
    """A linear layer for each group of channels, on every window of `x`."""
    counts = call.shape[2:]
    size = weight.shape[2:]
    if transposed:  # a plain convolution by the reversed weights, of `x` with zeros between
        steps = _for_each_axis(stride, len(size))
        lengths = [(length - 1) * step + 1 for length, step in zip(x.shape[2:], steps, strict=True)]
        spread = torch.full((*x.shape[:2], *lengths), ZERO)
        spread[tuple(slice(None, None, step) for step in [1, 1, *steps])] = x
        x = spread
        weight = weight.flip(list(range(2, weight.ndim)))
        weight = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
        padding = (np.multiply(dilation, np.subtract(size, 1)) - padding).tolist()
        stride = [1]
    if bias is None:
        bias = call.constant(0, len(weight))

    windows = _windows(x, counts, size, stride, padding, dilation, ZERO).flatten(2, -2)
    windows = windows.unflatten(1, (groups, -1)).transpose(2, 3).flatten(3)
    weight = weight.flatten(1).unflatten(0, (groups, -1))
    bias = bias.reshape(groups, -1, 1)

    def formula(windows: Symbols, weight: Symbols, bias: Symbols) -> Symbols:
        return weight @ windows.mT + bias

    return call.apply(formula, rows(windows, 3), rows(weight, 3), rows(bias, 3))[0]


@rule("convolution_backward")
def _convolution_backward(
    call: Call,
    gradient: Codes,
    x: Codes,
    weight: Codes,
    bias_shape: list[int] | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
    wanted: list[bool],
) -> Codes:
    _refuse_gradients_of_parameters(wanted)
    settings = stride, padding, dilation, not transposed, output_padding, groups
    return _convolution(call, gradient, weight, None, *settings)


@rule("max_pool2d_with_indices")
def _max_pool(
    call: Call,
    x: Codes,
    size: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,
) -> list[Codes]:
    """The largest entry of each window, and its place in the image."""
    places = torch.arange(math.prod(x.shape[-2:])).view(x.shape[-2:])
    windows = _windows(places, call.shape[-2:], size, stride or size, padding, dilation, -1)
    # What lies beyond the image is replaced by the window's first place within it.
    first = windows.gather(-1, (windows >= 0).byte().argmax(-1, keepdim=True))
    return _largest_in(call, x, torch.where(windows >= 0, windows, first).numpy())


@rule("adaptive_max_pool2d")
def _adaptive_max_pool(call: Call, x: Codes, counts: list[int]) -> list[Codes]:
    """The windows differ in size, so the shorter ones repeat their last row or column."""
    lines = []
    for length, count in zip(x.shape[-2:], counts, strict=True):
        starts = np.arange(count) * length // count
        stops = -(np.arange(1, count + 1) * -length // count)
        lines.append(np.minimum(starts[:, None] + range(max(stops - starts)), stops[:, None] - 1))
    windows = lines[0][:, None, :, None] * x.shape[-1] + lines[1][None, :, None, :]
    return _largest_in(call, x, windows.reshape(*counts, -1))


def _largest_in(call: Call, images: Codes, windows: np.ndarray) -> list[Codes]:
    """The first largest entry in each window of flat places, and its place. A NaN is flagged."""

    def formula(image: Symbols) -> tuple[Symbols, Symbols]:
        call.graph.doubt("it pools a NaN.", image.isnan())
        values, index = first_largest(image[:, windows])
        return values, call.graph.symbols(windows).gather(index)

    return call.apply(formula, rows(images.flatten(-2), 1))


@rule("avg_pool2d")
def _average_pool(
    call: Call,
    x: Codes,
    size: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> list[Codes]:
    windows = _windows(x, call.shape[-2:], size, stride or size, padding, 1, ZERO)
    # torch's own mean of ones says what the sum over each window is divided by.
    ones = torch.ones(1, *x.shape[-2:], dtype=torch.float64)
    settings = size, stride, padding, ceil_mode, count_include_pad
    means = call.entry.function(ones, *settings, divisor_override)
    shares = (means / call.entry.function(ones, *settings, 1)).numpy()
    return call.apply(lambda windows: windows.sum() * shares, rows(windows, 3))
