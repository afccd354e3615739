"""Turns the inner operations of a tape into a graph for one sample."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat.torch_private import schema
from ..graph import geometry as symbolic
from ..graph.graph import Graph, Symbols
from ..native.flags import UNFIT
from . import rules
from .operators import name_of
from .samples import SAMPLE, Samples
from .tape import Entry, Filled, Indices, Leaf, Memory, Number, Refusal, Tape, TooHeavy, View

_MOST_CHOICES = 64  # rows of a table that is looked up by the state
_MOST_OPERATIONS = 25_000  # which take about a minute to compile
_LARGEST_SOLVE = 8


class _Places:
    """Indices that are the same in every solve."""

    def __init__(self, x: Indices) -> None:
        self.tensor = torch.tensor(x.values, dtype=x.dtype).view(x.shape)


class Lowering:
    """`inputs` and `outputs` are in the graph's terms, and `samples.inputs` has the leaves."""

    def __init__(self, tape: Tape, state_count: int) -> None:
        inner, self.graph, self._memory = tape.inner, Graph(), Memory()
        self.samples = Samples(self.graph, inner.inputs[0].shape[0])
        dtypes = {view.dtype for entry in inner.entries for view in entry.results}
        if dtypes & {torch.float16, torch.bfloat16}:
            raise TooHeavy("it computes in half precision.")
        if any(dtype.is_complex for dtype in dtypes):
            raise Refusal("it computes with complex numbers. Use real ones.")
        self.dtype = torch.float64 if torch.float64 in dtypes else inner.inputs[0].dtype
        self.inputs = [self.graph.input(math.prod(x.shape[1:]), x.live) for x in inner.inputs]
        self.numbers = self.graph.input(inner.numbers + 1, active=False, shared=True)
        for view, x in zip(inner.inputs, self.inputs, strict=True):
            self._memory.write(view, self.samples.of_input(x, view.shape))
        line, self._clones = None, set[int]()
        try:
            for entry, line in zip(inner.entries, tape.lines, strict=True):  # noqa: B007
                self._lower(entry)
                if len(self.graph.operations) > _MOST_OPERATIONS:
                    raise TooHeavy("it has too many operations.")
            self.outputs = [
                self._output(*pair)
                for pair in zip(inner.outputs, inner.inputs[:state_count], strict=True)
            ]
        except Refusal as refusal:
            raise type(refusal)(refusal.reason, line) from None

    def _output(self, x: Any, like: View) -> np.ndarray:
        found, rows = [], self._resolve(x).expand(like.shape).reshape(like.shape[0], -1)
        self.samples.apply(lambda row: found.append(row.ids[0]) or (), (rows, 1))  # type: ignore[func-returns-value]
        return found[0]

    def _resolve(self, x: Any) -> Any:
        if type(x) is View:
            codes = self._memory.read(x)
            if x.live or not self._is_active(codes):
                return codes
            return self._each(lambda x: x("stop"), codes)
        if type(x) is Leaf:
            return self.samples.of_leaf(x)
        if type(x) is Filled:
            return torch.tensor(self.graph.constant(x.value)).expand(x.shape)
        if type(x) is Number:
            return torch.tensor(self.numbers.first + x.position)
        return _Places(x) if type(x) is Indices else x

    def _is_active(self, codes: Tensor) -> bool:
        active = torch.tensor(self.graph.active[: self.graph.count])
        return bool(active.any() and (active[codes.clamp(min=0) % SAMPLE] | (codes < 0)).any())

    def _lower(self, entry: Entry) -> None:
        name, self._entry, target = name_of(entry.function), entry, entry.results[0]
        unseen = target.storage in self._memory.storages and not entry.args[0].live
        # Autograd does not see such a write, and passes gradients on to the old value.
        old = self._memory.read(target).clone() if unseen else None
        if old is not None and not self._is_active(old.clamp(min=0)):
            old = None
        if old is not None and target.storage not in self._clones:
            raise Refusal("it changes a tensor where autograd cannot see it. Make a new one.")
        if name == "clone":
            self._clones.add(target.storage)
        args, kwargs = entry.operands(self._resolve)
        if not hasattr(entry.function, "overloadpacket"):
            results = getattr(self, f"_our_{name.lstrip('_')}")(*args)
        elif name in rules.SPECIAL:
            results = getattr(self, f"_{name.lstrip('_')}")(*args, **kwargs)
        elif name in rules.MOVES:
            results = self._move(name, args, kwargs)
        elif name in rules.REDUCTIONS:
            results = self._reduce(name, args, kwargs)
        else:
            results = self._pointwise(name, args, kwargs)
        for view, codes in zip(
            entry.results, results if isinstance(results, list) else [results], strict=False
        ):
            if old is not None:
                codes = self._each(lambda new, old: new + (old - old("stop")), codes, old)
            same = codes.numel() == math.prod(view.shape)
            self._memory.write(
                view, codes.reshape(view.shape) if same else codes.expand(view.shape)
            )

    def _each(self, rule: rules.Rule, *args: Any, **kwargs: Any) -> Tensor:
        """Apply an elementwise rule to those arguments that are codes."""
        given = [*args, *kwargs.values()]

        def applied(*symbols: Symbols) -> Symbols:
            found = iter(symbols)
            values = [next(found) if isinstance(x, Tensor) else x for x in given]
            return rule(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))

        return self.samples.apply(applied, *((x, 0) for x in given if isinstance(x, Tensor)))[0]

    def _pointwise(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
        dtype = self._entry.results[0].dtype
        if name in rules.BITWISE and dtype != torch.bool:
            raise Refusal("it works on the bits of integers that depend on the state.")
        if name == "nan_to_num":
            given, most = (*args[1:], None, None, None), torch.finfo(dtype).max
            args[1:] = [
                x if x is not None else usual
                for x, usual in zip(given, (0, most, -most), strict=False)
            ]
        result = self._each((rules.POINTWISE | rules.BITWISE)[name], *args, **kwargs)
        return self._cast(result, torch.bool) if dtype == torch.bool and name == "add" else result

    def _named(self, args: list[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
        declared = schema(self._entry.function).arguments
        return dict(zip((x.name for x in declared), args, strict=False)) | kwargs

    def _reduce(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> list[Tensor] | Tensor:
        named, x = self._named(args, kwargs), args[0]
        if "other" in named:  # `max` and `min` of two tensors
            return self._each(rules.POINTWISE[f"{name}imum"], *args)
        dim = named.get("dim")
        axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
        name = f"a{name}" if name in ("max", "min") and dim is None else name
        own = {key: named[key] for key in ("ord", "correction") if key in named}
        x = x.reshape(1) if x.ndim == 0 else x
        if not (
            rows := x.movedim(axes or [0], list(range(-max(1, len(axes)), 0))).flatten(
                -max(1, len(axes))
            )
        ).numel():
            return torch.tensor(0)
        results = self.samples.apply(lambda x: rules.REDUCTIONS[name](x, **own), (rows, 1))
        return results[0].movedim(-1, axes[0]) if results[0].ndim == rows.ndim else results

    # Moving numbers

    def _move(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
        indices = args[rules.INDEXED[name]] if name in rules.INDEXED else []
        if any(
            isinstance(x, Tensor) for x in (indices if isinstance(indices, list) else [indices])
        ):
            return self._choose(name, args)
        args = [[*map(_unwrapped, x)] if isinstance(x, list) else _unwrapped(x) for x in args]
        if "index_put" in name and any(x is True for x in args[3:4]):  # it accumulates
            places = torch.ops.aten.index(_numbered(args[0]), args[1])
            return self._add_at(args[0], places, args[2].expand_as(places))
        if name == "scatter" and (kwargs or not isinstance(args[3], Tensor)):
            raise Refusal("the kernels cannot apply this form of `scatter`. Use `torch.where`.")
        if name_of(self._entry.function) != self._entry.function.overloadpacket.__name__:
            args[0] = args[0].clone()  # it works in place
        result = self._entry.function(*args, **kwargs)
        if name in ("roll", "flip", "index", "index_select", "gather"):
            self._each(lambda x: x, result)  # refuses a move across samples here, at its own line
        return result

    def _choose(self, name: str, args: list[Any]) -> Tensor:
        """A look-up whose index changes, as a choice among all the entries."""
        x, given = args[0], args[1] if name == "index" else []
        if name == "gather":
            options, index = x.movedim(args[1], -1).unsqueeze(args[1] % x.ndim), args[2]
        elif (
            name == "index"
            and sum(i is not None for i in given) == 1
            and self._entry.args[1][-1].dtype != torch.bool
        ):
            axis, index = len(given) - 1, given[-1]
            options = x.movedim(axis, -1)[(*[slice(None)] * axis, *[None] * index.ndim)]
            index = index.reshape(*index.shape, *[1] * (x.ndim - 1 - axis))
        else:
            options = None
        if options is None or options.shape[-1] > _MOST_CHOICES:
            raise Refusal(
                "it indexes by a mask, or into a long table, with something that changes from step "
                "to step. Use `torch.where`."
            )

        def rule(options: Symbols, index: Symbols) -> Symbols:
            count, result = options.shape[-1], options[..., 0]
            index = (index < 0).where(index + count, index) if name == "index" else index
            self.graph.flag(UNFIT, 1 - (index >= 0) * (index < count))
            for i, option in enumerate(options.entries()[1:], 1):
                result = index.equals(i).where(option, result)
            return result

        return self.samples.apply(rule, (options, 1), (index, 0))[0]

    def _embedding(self, table: Tensor, index: Any, *_: Any) -> Tensor:
        return (
            table[index.tensor]
            if isinstance(index, _Places)
            else self._choose("embedding", [table])
        )

    def _add_at(self, x: Tensor, places: Tensor, terms: Tensor) -> Tensor:
        """`x` with the `terms` added at its flat `places`, which may repeat."""
        places, terms = places.flatten(), terms.flatten()
        while len(places):
            order = torch.arange(len(places))
            last = torch.full((x.numel(),), -1).scatter_reduce(0, places, order, "amax")
            layer = torch.where(last >= 0, terms[last], 0).view(x.shape)
            x, left = self._each(lambda a, b: a + b, x, layer), last[places] != order
            places, terms = places[left], terms[left]
        return x

    def _index_add(
        self, x: Tensor, dim: int, index: Any, terms: Tensor, alpha: float = 1
    ) -> Tensor:
        if not isinstance(index, _Places):
            return self._choose("index_add", [x])
        places = _numbered(x).index_select(dim, index.tensor)
        return self._add_at(x, places, self._each(lambda x: x * alpha, terms))

    def _scatter_add(self, x: Tensor, dim: int, index: Any, terms: Tensor) -> Tensor:
        if isinstance(index, _Places):
            terms = terms[tuple(map(slice, index.tensor.shape))]
            return self._add_at(x, _numbered(x).gather(dim, index.tensor), terms)

        def rule(x: Symbols, index: Symbols, terms: Symbols) -> Symbols:
            hits = index[..., None, :].equals(np.arange(x.shape[-1])[:, None])
            return x + hits.where(terms[..., None, :], 0).sum()

        operands = ((y.movedim(dim, -1), 1) for y in (x, index, terms))
        return self.samples.apply(rule, *operands)[0].movedim(-1, dim)

    def _constant_pad_nd(self, x: Tensor, pad: list[int], value: float = 0) -> Tensor:
        return torch.nn.functional.pad(x, pad, value=self.graph.constant(value))

    def _cast(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if dtype.is_floating_point:
            return x
        return self._each(lambda x: 1 - x.equals(0) if dtype == torch.bool else x("trunc"), x)

    def _copy(self, target: Tensor, source: Tensor, *_: Any) -> Tensor:
        return self._cast(source, self._entry.results[0].dtype).expand_as(target).clone()

    def _to_copy(self, x: Tensor, **_: Any) -> Tensor:
        return self._cast(x, self._entry.results[0].dtype)

    # Linear algebra

    def _bmm(self, A: Tensor, B: Tensor) -> Tensor:
        """The samples may lie along the leading axes, the rows of `A` or the columns of `B`."""

        def by_rows(A: Tensor, B: Tensor) -> Tensor:
            rule = lambda x, B: (x[:, None] @ B)[:, 0]  # noqa: E731
            return self.samples.apply(rule, (A, 1), (B.unsqueeze(-3), 2))[0]

        def is_spread(x: Tensor, axis: int) -> bool:
            return bool((x.clamp(min=0) // SAMPLE).amax(-3 - axis).diff(dim=-1).any())

        if is_spread(A, -2):
            return by_rows(A, B)
        if is_spread(B, -1):
            return by_rows(B.mT, A.mT).mT
        return self.samples.apply(lambda A, B: A @ B, (A, 2), (B, 2))[0]

    _mm = _bmm

    def _mv(self, A: Tensor, x: Tensor) -> Tensor:
        return self._bmm(A, x[:, None])[:, 0]

    def _dot(self, x: Tensor, y: Tensor) -> Tensor:
        return self._mv(x[None], y)[0]

    def _addmm(self, C: Tensor, A: Tensor, B: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        product = self._mv(A, B) if B.ndim == 1 else self._bmm(A, B)
        return self._each(lambda x, C: x * alpha + C * beta, product, C)

    _baddbmm = _addmv = _addmm

    def _trace(self, A: Tensor) -> Tensor:
        return self.samples.apply(Symbols.sum, (A.diagonal(), 1))[0]

    def _linalg_cross(self, x: Tensor, y: Tensor, dim: int = -1) -> Tensor:
        operands = ((v.movedim(dim, -1), 1) for v in (x, y))
        return self.samples.apply(symbolic.cross, *operands)[0].movedim(-1, dim)

    def _native_layer_norm(
        self, x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float
    ) -> list[Tensor]:
        neutral = (torch.tensor(self.graph.constant(value)).expand(shape) for value in (1, 0))
        affine = [
            usual if given is None else given
            for given, usual in zip((weight, bias), neutral, strict=True)
        ]
        operands = ((v.flatten(-len(shape)), 1) for v in (x, *affine))
        return self.samples.apply(lambda x, w, b: rules.layer_norm(x, w, b, eps), *operands)

    def _small(self, rule: Callable[..., Any], most: int, *matrices: Tensor) -> list[Tensor]:
        """For an operator whose other results are only for torch's own backward pass."""
        if not 2 <= matrices[0].shape[-1] <= most:
            raise TooHeavy(f"it needs `{name_of(self._entry.function)}` of a large matrix.")
        unknown = torch.tensor(self.graph.constant(math.nan))
        return [self.samples.apply(rule, *((x, 2) for x in matrices))[0], *[unknown] * 3]

    def _linalg_solve_ex(
        self, A: Tensor, B: Tensor, left: bool = True, check_errors: bool = False
    ) -> list[Tensor]:
        vector = B.ndim == 1 or (B.ndim == A.ndim - 1 and B.shape == A.shape[:-1])
        if not left:
            X, *rest = self._linalg_solve_ex(A.mT, B.mT)
            return [X.mT, *rest]
        return self._small(symbolic.solve, _LARGEST_SOLVE, A, B.unsqueeze(-1) if vector else B)

    def _linalg_inv_ex(self, A: Tensor, check_errors: bool = False) -> list[Tensor]:
        return self._small(
            symbolic.solve, _LARGEST_SOLVE, A, torch.eye(A.shape[-1], dtype=torch.int64)
        )

    def _linalg_det(self, A: Tensor) -> list[Tensor]:
        return self._small(symbolic.determinant, 3, A)

    # The functions of ours that are recorded whole

    def _our_hat(self, v: Tensor) -> list[Tensor]:
        return self.samples.apply(symbolic.hat, (v, 1))

    def _our_vee(self, Z: Tensor) -> list[Tensor]:
        return self.samples.apply(symbolic.vee, (Z, 2))

    def _our_log(self, R: Tensor) -> list[Tensor]:
        return self._small(symbolic.log, 3, R)

    def _our_coordinates(self, R: Tensor, U: Tensor) -> list[Tensor]:
        return self.samples.apply(lambda R, U: symbolic.vee(R.mT @ U), (R, 2), (U, 2))

    def _our_retract(self, Z: Tensor, kind: str) -> list[Tensor]:
        return self.samples.apply(lambda Z: symbolic.retract(Z, kind, self._eps()), (Z, 2))

    def _our_turn_by(self, R: Tensor, z: Tensor, kind: str, world: bool) -> list[Tensor]:
        def rule(R: Symbols, z: Symbols) -> Symbols:
            return symbolic.turn(R, z, kind, world, self._eps())

        return self.samples.apply(rule, (R, 2), (z.reshape(*R.shape[:-2], -1), 1))

    def _our_least_norm(self, b: Tensor, gap: Tensor, slack: Tensor, share: float) -> list[Tensor]:
        def rule(b: Symbols, gap: Symbols, slack: Symbols) -> tuple[Symbols, Symbols]:
            return symbolic.least_norm(b, gap, slack, share), slack * 0

        return self.samples.apply(rule, (b, 2), (gap, 1), (slack, 0))

    def _our_reported(self, kl: Tensor, missed: Tensor) -> list[Tensor]:
        def rule(kl: Symbols, missed: Symbols) -> Symbols:
            self.graph.flag(UNFIT, missed)
            return kl

        return self.samples.apply(rule, (kl, 1), (missed, 0))

    def _eps(self) -> float:
        return torch.finfo(self.dtype).eps


def _unwrapped(x: Any) -> Any:
    return x.tensor if isinstance(x, _Places) else x


def _numbered(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).view(x.shape)
