"""The one module that touches torch's private names. It was written against torch 2.6 to 2.13."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.vmap import lazy_load_decompositions
from torch.autograd import forward_ad
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

__all__ = ["tree_map_only"]

_C: Any = torch._C
_PRE_DISPATCH = _C.DispatchKey.PreDispatch
_functorch_active, _tracing = _C._are_functorch_transforms_active, _C._is_tracing
_dispatch_modes, _function_modes = _C._len_torch_dispatch_stack, _C._len_torch_function_stack
_included = _C._dispatch_tls_is_dispatch_key_included

has_storage = _C._has_storage
without_subclasses = _C.DisableTorchFunctionSubclass
empty_on_cpu = _C._dynamo.guards._empty_strided_cpu  # whatever the default device and the modes
EXTENSION_FILE = _C.__file__  # the library through which torch's OpenMP pool is reached
standard_gamma = torch._standard_gamma  # `Gamma.rsample`, less a clamp at which `vmap` warns

# Modes


def transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    return _functorch_active() or forward_ad._current_level >= 0


def vmap(
    function: Callable[..., Sequence[Tensor]], *tensors: Tensor, randomness: str = "error"
) -> list[tuple[Tensor, bool]]:
    """A lean `torch.vmap` over first axes. Each result says whether it depends on the `tensors`.

    One that does not comes back as it is, without an axis for them.
    """
    functorch, length = _C._functorch, len(tensors[0])
    lazy_load_decompositions()
    level = functorch._vmap_increment_nesting(length, randomness)
    try:
        results = function(*(functorch._add_batch_dim(x, 0, level) for x in tensors))
        each = (functorch._unwrap_batched(x, level) for x in results)
        return [(x, False) if axis is None else (x.movedim(axis, 0), True) for x, axis in each]
    finally:
        functorch._vmap_decrement_nesting()


def watched() -> bool:
    """Whether a tracer, a transform or a mode expects to see every operation on tensors."""
    if _dispatch_modes() or _functorch_active() or forward_ad._current_level >= 0 or _tracing():
        return True
    if not (count := _function_modes()):
        return False
    modes = (_C._get_function_stack_at(i) for i in range(count))
    return _included(_PRE_DISPATCH) or any(type(mode) is not DeviceContext for mode in modes)


def building_graph() -> bool:
    """Whether `jit.trace`, `make_fx` or `export` is recording, or tensors are fake."""
    keys = _C._TorchDispatchModeKey
    if _dispatch_modes() and any(map(_C._get_dispatch_mode, (keys.PROXY, keys.FAKE))):
        return True
    return _tracing() or _included(_PRE_DISPATCH)


@contextlib.contextmanager
def without_modes() -> Iterator[None]:
    """Set the dispatch modes and the function modes aside."""
    dispatch = [_C._pop_torch_dispatch_stack(None) for _ in range(_dispatch_modes())]
    function = [_C._pop_torch_function_stack() for _ in range(_function_modes())]
    try:
        yield
    finally:
        for mode in reversed(function):
            _C._push_on_torch_function_stack(mode)
        for mode in reversed(dispatch):
            _C._push_on_torch_dispatch_stack(mode)


@contextlib.contextmanager
def pushed(mode: TorchDispatchMode) -> Iterator[None]:
    """Enter a mode again from within its own handler."""
    _C._push_on_torch_dispatch_stack(mode)
    try:
        yield
    finally:
        _C._pop_torch_dispatch_stack(None)


class LightDispatchMode(TorchDispatchMode):
    """A mode that is never compiled, so that its first use need not import Dynamo."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def keeping_saved_tensors() -> contextlib.AbstractContextManager[Any]:
    """Stop a compiled backward pass from overwriting what a retained graph needs again."""
    return torch._functorch.config.patch(donated_buffer=False)


# Tensors


def version(x: Tensor) -> int:
    """torch's count of changes in place, which it does not keep under `inference_mode`."""
    return 0 if x.is_inference() else x._version


def guard(tensors: Sequence[Tensor]) -> Callable[..., bool]:
    """A quick test that others have the same types, devices, dtypes, shapes, strides and kinds."""
    return _C._dynamo.guards.TensorGuards(
        *tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None
    ).check


def storage_id(x: Tensor) -> int:
    return x.untyped_storage()._cdata


def gradient_hooks(x: Tensor) -> dict[Any, Any] | None:
    return x._backward_hooks


def function_behind(x: Tensor) -> type | None:
    """The `autograd.Function` that made `x`, if one did."""
    return getattr(x.grad_fn, "_forward_cls", None)


def may_be_differentiated(x: Tensor) -> bool:
    """Whether `x` has a tangent, or belongs to a `torch.func` transform."""
    return _C._functorch.is_gradtrackingtensor(x) or forward_ad.unpack_dual(x).tangent is not None


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its costly preparation for `torch.func`."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


# Operators


def schema(operator: Any) -> Any:
    return operator._schema


def is_composite(operator: Any) -> bool:
    """Whether it is written in other operators. Modes see such ones only under `inference_mode`."""
    return _C._dispatch_has_kernel_for_dispatch_key(operator.name(), "CompositeImplicitAutograd")


def decomposition(operator: Any) -> Callable[..., Any] | None:
    """torch's own way to write an operator in simpler ones."""
    from torch._decomp import decomposition_table

    return getattr(operator, "impl_aten", None) or decomposition_table.get(operator)


# Modules


def uncompiled_module(module: Any) -> Any:
    """The module within the result of `torch.compile(module)`. Any other is returned as it is."""
    while isinstance(module, torch.nn.Module) and "_orig_mod" in submodules(module):
        module = module._orig_mod
    return module


def submodules(module: torch.nn.Module) -> Any:
    """A module's children by name. It is empty before `Module.__init__` has run."""
    return getattr(module, "__dict__", {}).get("_modules", {})


def attribute_tables(module: torch.nn.Module) -> Iterator[dict[str, Any]]:
    """The dicts in which a module keeps its attributes. TorchScript keeps its own out of reach."""
    tables = vars(module), module._parameters, module._buffers, module._modules
    return (table for table in tables if isinstance(table, dict))


def is_hooked(module: torch.nn.Module) -> bool:
    everywhere: Any = torch.nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
        or everywhere._global_backward_hooks
        or everywhere._global_backward_pre_hooks
    )
