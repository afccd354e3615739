"""The one module that touches torch's private names. It was written against torch 2.6 to 2.13.

Any release of torch may drop such a name. So each is looked up by `_find`, which says what is lost
without it and what stands in for it. The import then succeeds, with one warning.
"""

import contextlib
import pkgutil
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# What the package does when a name is missing.
_SLOWER = "takes a slower way to the same results"
_NO_KERNELS = "uses plain torch instead of its CPU kernels"
_NO_RECORDING = 'cannot turn an equation into a kernel for "compile"'
_NO_TRACING = "cannot be traced by `make_fx` or `torch.export`"
_NO_WRITE_CHECK = "does not notice when a tensor is changed in place"
_NO_AXIS_CHECK = "does not check along which axis an equation returns its samples"
_NO_HOOK_CHECK = "may run a tensor's gradient hooks twice in the adjoint"
_NO_GRADIENT_CONTROL = "does not control the error of gradients with adaptive steps"
_NO_EXACT_CLOCK = "needs float64 `ts` wherever float32 cannot tell the steps apart"

_missing: dict[str, list[str]] = {}  # the names that were not found, by what that costs


def _find(name: str, *losses: str, otherwise: object = None) -> Any:
    """The object `"module:attribute"`. If torch lacks it, note the `losses` and use `otherwise`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        for loss in losses:
            _missing.setdefault(loss, []).append(name.replace(":", "."))
        return otherwise


def can_record() -> bool:
    """Whether this torch has all that it takes to record a step and turn it into a kernel."""
    return _NO_RECORDING not in _missing


# Transforms. Where they cannot be seen, one is assumed to be at work, which is always safe.

_functorch_active = _find(
    "torch._C:_are_functorch_transforms_active", _NO_KERNELS, otherwise=lambda: True
)
_is_batched = _find("torch._C:_functorch.is_batchedtensor", _SLOWER, otherwise=lambda x: False)
_unwrapped = _find("torch._C:_functorch.get_unwrapped", _SLOWER)
_is_tracked = _find("torch._C:_functorch.is_gradtrackingtensor", _SLOWER, otherwise=lambda x: True)
_forward_mode: Any = forward_ad
if _find("torch.autograd.forward_ad:_current_level", _NO_KERNELS) is None:
    _forward_mode = types.SimpleNamespace(_current_level=0)

_VMAP_PARTS = (
    _find("torch._functorch.vmap:lazy_load_decompositions", _SLOWER),
    _find("torch._C:_functorch._vmap_increment_nesting", _SLOWER),
    _find("torch._C:_functorch._vmap_decrement_nesting", _SLOWER),
    _find("torch._C:_functorch._add_batch_dim", _SLOWER),
    _find("torch._C:_functorch._unwrap_batched", _SLOWER),
)


def transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    return _functorch_active() or _forward_mode._current_level >= 0


def may_be_differentiated(x: Tensor) -> bool:
    """Whether `x` has a tangent, or belongs to a `torch.func` transform."""
    return _is_tracked(x) or forward_ad.unpack_dual(x).tangent is not None


def differentiable_layers(x: Tensor) -> list[Tensor]:
    """`x` as each `torch.func` derivative sees it, and as autograd does. `vmap` hides those."""
    if _unwrapped is None:
        return [x]
    if _is_batched(x):
        return differentiable_layers(_unwrapped(x))
    if _is_tracked(x):
        return [x, *differentiable_layers(_unwrapped(x))]
    return [x]


def vmap(
    function: Callable[..., Sequence[Tensor]], *tensors: Tensor, randomness: str = "error"
) -> list[tuple[Tensor, bool]]:
    """A lean `torch.vmap` over first axes. Each result says whether it has an axis for them.

    One that does not depend on the `tensors` may come back as it is, without that axis.
    """
    if None in _VMAP_PARTS:
        return [(x, True) for x in torch.vmap(function, randomness=randomness)(*tensors)]
    prepare, enter, leave, wrap, unwrap = _VMAP_PARTS
    prepare()
    level = enter(len(tensors[0]), randomness)
    try:
        results = []
        for wrapped in function(*(wrap(x, 0, level) for x in tensors)):
            result, axis = unwrap(wrapped, level)
            if axis is None:
                results.append((result, False))
            else:
                results.append((result.movedim(axis, 0), True))
        return results
    finally:
        leave()


# Modes and tracers

_count_dispatch_modes = _find(
    "torch._C:_len_torch_dispatch_stack", _NO_KERNELS, _NO_TRACING, otherwise=lambda: 0
)
_count_function_modes = _find(
    "torch._C:_len_torch_function_stack", _NO_KERNELS, otherwise=lambda: 0
)
_function_mode_at = _find("torch._C:_get_function_stack_at", _NO_KERNELS)
_DeviceContext = _find("torch.utils._device:DeviceContext", _SLOWER)
_jit_is_tracing = _find("torch._C:_is_tracing", _SLOWER, otherwise=torch.jit.is_tracing)
_PRE_DISPATCH = _find("torch._C:DispatchKey.PreDispatch", _NO_KERNELS, _NO_TRACING)
_is_included = _find("torch._C:_dispatch_tls_is_dispatch_key_included", _NO_KERNELS, _NO_TRACING)
_dispatch_mode = _find("torch._C:_get_dispatch_mode", _NO_TRACING)
_PROXY = _find("torch._C:_TorchDispatchModeKey.PROXY", _NO_TRACING)
_FAKE = _find("torch._C:_TorchDispatchModeKey.FAKE", _NO_TRACING)
_dispatch_mode_at = _find("torch._C:_get_dispatch_stack_at", _NO_RECORDING)
_pop_dispatch_mode = _find("torch._C:_pop_torch_dispatch_stack", _NO_RECORDING)
_push_dispatch_mode = _find("torch._C:_push_on_torch_dispatch_stack", _NO_RECORDING)
_pop_function_mode = _find("torch._C:_pop_torch_function_stack", _NO_RECORDING)
_push_function_mode = _find("torch._C:_push_on_torch_function_stack", _NO_RECORDING)
_DispatchMode: Any = _find(
    "torch.utils._python_dispatch:TorchDispatchMode",
    _NO_RECORDING,
    _NO_AXIS_CHECK,
    otherwise=contextlib.nullcontext,
)

without_subclasses = _find("torch._C:DisableTorchFunctionSubclass", _SLOWER)
if without_subclasses is None:
    without_subclasses = _find(
        "torch._C:DisableTorchFunction", _NO_EXACT_CLOCK, otherwise=contextlib.nullcontext
    )

_MODES_ARE_HIDDEN = _NO_KERNELS in _missing


def watched() -> bool:
    """Whether a tracer, a transform or a mode may expect to see every operation on tensors."""
    if _MODES_ARE_HIDDEN or _count_dispatch_modes() or _jit_is_tracing():
        return True
    if _functorch_active() or _forward_mode._current_level >= 0:
        return True
    count = _count_function_modes()
    if count == 0:
        return False
    if _is_included(_PRE_DISPATCH):
        return True
    # A default device is a function mode too, but it only fills in an argument.
    return any(type(_function_mode_at(i)) is not _DeviceContext for i in range(count))


def building_graph() -> bool:
    """Whether `jit.trace`, `make_fx` or `export` is recording, or tensors are fake."""
    if _jit_is_tracing():
        return True
    if _NO_TRACING in _missing:
        return False
    if _count_dispatch_modes() and (_dispatch_mode(_PROXY) or _dispatch_mode(_FAKE)):
        return True
    return _is_included(_PRE_DISPATCH)


dispatch_mode_count = _count_dispatch_modes


def dispatch_modes() -> list[object]:
    """From the outermost to the innermost. A torch that cannot record shows none."""
    if not can_record():
        return []
    return [_dispatch_mode_at(i) for i in range(_count_dispatch_modes())]


class without_modes:
    """Sets the dispatch modes and the function modes aside, to hide work from a recording."""

    def __enter__(self) -> None:
        self._dispatch_modes = []
        self._function_modes = []
        if can_record():
            while _count_dispatch_modes():
                self._dispatch_modes.append(_pop_dispatch_mode(None))
            while _count_function_modes():
                self._function_modes.append(_pop_function_mode())

    def __exit__(self, *error: object) -> None:
        while self._function_modes:
            _push_function_mode(self._function_modes.pop())
        while self._dispatch_modes:
            _push_dispatch_mode(self._dispatch_modes.pop())


class LightDispatchMode(_DispatchMode):
    """A mode that is never compiled, so that its first use need not import Dynamo."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


@contextlib.contextmanager
def pushed(mode: LightDispatchMode) -> Iterator[None]:
    """Enter a mode again from within its own handler."""
    _push_dispatch_mode(mode)
    try:
        yield
    finally:
        _pop_dispatch_mode(None)


def without_torch_compile() -> contextlib.AbstractContextManager[object]:
    """Have compiled functions run eagerly. Call it only in a `with` statement."""
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and the import takes seconds
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


def keeping_saved_tensors() -> contextlib.AbstractContextManager[object]:
    """Stop a compiled backward pass from overwriting what a retained graph needs again."""
    # A torch without this setting has no such overwriting to turn off, so nothing is lost.
    config = _find("torch._functorch.config")
    if not hasattr(config, "donated_buffer"):
        return contextlib.nullcontext()
    return config.patch(donated_buffer=False)


# Tensors


def _empty_on_cpu(shape: Sequence[int], strides: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="cpu")


def _has_storage(x: Tensor) -> bool:
    try:
        x.untyped_storage()
    except RuntimeError:
        return False
    return True


def _standard_gamma(concentration: Tensor) -> Tensor:
    return torch.distributions.Gamma(concentration, 1.0, validate_args=False).rsample()


def _map_nested(kind: type, function: Callable[..., object], tree: object) -> object:
    """Apply `function` to every instance of `kind` within nested lists, tuples and dicts."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _map_nested(kind, function, x) for key, x in tree.items()}
    if not isinstance(tree, list | tuple):
        return tree
    entries = [_map_nested(kind, function, x) for x in tree]
    rebuild = getattr(tree, "_make", type(tree))  # a named tuple has `_make`
    return rebuild(entries)


empty_on_cpu = _find("torch._C:_dynamo.guards._empty_strided_cpu", _SLOWER, otherwise=_empty_on_cpu)
has_storage = _find("torch._C:_has_storage", _SLOWER, otherwise=_has_storage)
tree_map_only = _find("torch.utils._pytree:tree_map_only", _SLOWER, otherwise=_map_nested)
# `Gamma.rsample`, less a clamp at which `vmap` warns.
standard_gamma = _find("torch:_standard_gamma", _SLOWER, otherwise=_standard_gamma)
_TensorGuards = _find("torch._C:_dynamo.guards.TensorGuards", _SLOWER)
_COUNTS_WRITES = _find("torch:Tensor._version", _NO_WRITE_CHECK, _NO_RECORDING) is not None
_find("torch:Tensor._backward_hooks", _NO_HOOK_CHECK)
_find("torch:UntypedStorage._cdata", _NO_RECORDING)
_BUILTIN_NODES = _find("torch._C:_functions", _NO_RECORDING)

# The library through which torch's pool of OpenMP threads is reached.
EXTENSION_FILE: str | None = _find("torch._C:__file__", _SLOWER)


def version(x: Tensor) -> int:
    """torch's count of changes in place, which it does not keep under `inference_mode`."""
    if x.is_inference() or not _COUNTS_WRITES:
        return 0
    return x._version


def guard(tensors: Sequence[Tensor]) -> Callable[..., bool]:
    """A quick test that others have the same types, devices, dtypes, shapes, strides and kinds.

    The answer may be no although they do, so the caller needs a slow test as well.
    """
    if _TensorGuards is None:
        return lambda *others: False
    return _TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None).check


def storage_id(x: Tensor) -> int:
    return x.untyped_storage()._cdata


def gradient_hooks(x: Tensor) -> dict[int, Callable[..., object]] | None:
    return getattr(x, "_backward_hooks", None)


def is_builtin_node(kind: type) -> bool:
    """Whether a type of `grad_fn` is the derivative of one of torch's own operators."""
    return getattr(_BUILTIN_NODES, kind.__name__, None) is kind


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its costly preparation for `torch.func`."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


# Gives a number that tells the running backward pass from any other, even one within it.
backward_pass_id: Callable[[], int] | None = _find("torch._C:_current_graph_task_id", _SLOWER)

# Gives the number of a node of the graph. They rise as a thread makes nodes. A leaf's is the top.
sequence_number: Callable[[Any], int] | None = methodcaller("_sequence_nr")
if _find("torch._C:_FunctionBase._sequence_nr", _NO_GRADIENT_CONTROL) is None:
    sequence_number = None


# Operators

_has_kernel = _find("torch._C:_dispatch_has_kernel_for_dispatch_key", _NO_RECORDING)
_DECOMPOSITIONS = _find("torch._decomp:decomposition_table", _NO_RECORDING)
if _find("torch:ops.aten.add.Tensor._schema", _NO_RECORDING, _NO_AXIS_CHECK) is None:
    LightDispatchMode = contextlib.nullcontext  # type: ignore[misc, assignment]


def schema(operator: Any) -> Any:
    """The declaration of an operator's arguments and results."""
    return operator._schema


def is_composite(operator: Any) -> bool:
    """Whether it is written in other operators. Modes see such ones only under `inference_mode`."""
    return _has_kernel(operator.name(), "CompositeImplicitAutograd")


def decomposition(operator: Callable[..., object]) -> Callable[..., Any] | None:
    """torch's own way to write an operator in simpler ones."""
    return getattr(operator, "impl_aten", None) or _DECOMPOSITIONS.get(operator)


# Modules

_HOOK_TABLES = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class ConvertingModule(torch.nn.Module):
    """A module in which the tensors named by `_converted` follow `.to`, as buffers would."""

    _converted: tuple[str, ...] = ()

    def _converter(self, convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A subclass may change what is done to each of its tensors."""
        return convert

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ConvertingModule":
        convert = self._converter(fn)
        attributes = vars(self)
        for name in attributes.keys() & self._converted:  # the module converts its parameters
            attributes[name] = convert(attributes[name])
        return super()._apply(convert, recurse)


def uncompiled_module(module: Any) -> Any:
    """The module within the result of `torch.compile(module)`. Any other is returned as it is."""
    while isinstance(module, torch.nn.Module) and "_orig_mod" in submodules(module):
        module = module._orig_mod
    return module


def submodules(module: torch.nn.Module) -> dict[str, torch.nn.Module]:
    """A module's children by name. It is empty before `Module.__init__` has run."""
    return getattr(module, "__dict__", {}).get("_modules", {})


def attribute_tables(module: torch.nn.Module) -> Iterator[dict[str, Any]]:
    """The dicts in which a module keeps its attributes. TorchScript keeps its own out of reach."""
    attributes = vars(module)
    yield attributes
    for name in "_parameters", "_buffers", "_modules":
        if isinstance(attributes.get(name), dict):
            yield attributes[name]


def is_hooked(module: torch.nn.Module) -> bool:
    """Whether a hook may run when `module` is called. A table that is missing counts as a hook."""
    for name in _HOOK_TABLES:
        if getattr(module, name, True) or getattr(torch.nn.modules.module, "_global" + name, True):
            return True
    return False


def forward_hooks(module: torch.nn.Module) -> list[object]:
    """The module's own, which run before or after its `forward`."""
    attributes = vars(module)
    before = attributes.get("_forward_pre_hooks", {})
    after = attributes.get("_forward_hooks", {})
    return [*before.values(), *after.values()]


def has_backward_hooks(module: torch.nn.Module) -> bool:
    """Its own, or those that are registered for all modules."""
    for name in "_backward_hooks", "_backward_pre_hooks":
        if vars(module).get(name) or getattr(torch.nn.modules.module, "_global" + name, None):
            return True
    return False


def _warn_of_missing_names() -> None:
    sentences = [
        f"Without {', '.join(names)}, torchsde_son {loss}." for loss, names in _missing.items()
    ]
    if sentences:
        opening = f"torch {torch.__version__} lacks private names that earlier releases had."
        warnings.warn(" ".join([opening, *sentences]), stacklevel=2)


_warn_of_missing_names()
