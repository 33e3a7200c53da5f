"""Following eager code through torch's dispatcher, the hook that `torch.fx`'s make_fx uses too.

The code runs for real, on one episode. Each operator that touches an input also adds nodes.
"""

import inspect
import math
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from marl_zoo.errors import InputError
from marl_zoo.tracing import indexing, rules
from marl_zoo.tracing.nodes import Node, Nodes, UntraceableError
from marl_zoo.tracing.shadows import Shadows, row_axis

_KINDS = (torch.float32, torch.bool, torch.int32, torch.int64)
_ESCAPES = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr")
_LIBRARIES = tuple(str(Path(path).parent) for path in (torch.__file__, np.__file__, __file__))


class Clock(Tensor):
    """The step t, or a number made from it. As a key it would miss every dict without a word."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __hash__(self) -> int:
        raise UntraceableError(f"t is used as a key {_place()}")


class Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes = Nodes()
        self.shadows = Shadows(self.nodes)
        self._refusal: UntraceableError | None = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        try:
            with torch.no_grad(), _Functions(self), self:
                yield
        except (UntraceableError, InputError, MemoryError):
            raise
        except Exception as error:  # If the code itself is at fault, torch will say so again.
            where = _place(traceback.walk_tb(error.__traceback__), -1)
            first_line = str(error).partition("\n")[0]
            problem = f"tracing raised {type(error).__name__} {where}: {first_line}"
            raise self._refusal or UntraceableError(problem) from error
        if self._refusal:  # The traced code caught it, and went another way.
            raise self._refusal

    @contextmanager
    def paused(self) -> Iterator[None]:
        with _disable_current_modes():
            yield

    def refuse(self, name: str, problem: object) -> UntraceableError:
        self._refusal = UntraceableError(f"{name} {_place()} {problem}")
        return self._refusal

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, full = kwargs or {}, func.__name__.partition(".")[0]
        name, given = full.removesuffix("_"), _tensors([*args, *kwargs.values()])
        target = args[0] if name != full else kwargs.get("out")
        if func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
            with self:  # Autograd takes these apart before we see them, but not inside a rewrite.
                return func.decompose(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.refuse(name, "draws random numbers that do not come from `noise`")
        if func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view":
            result = func(*args, **kwargs)
            if name == "lift_fresh":
                self.shadows.adopt(result)
            elif func is torch.ops.aten.view.dtype and self.shadows.varies(result):
                raise self.refuse(name, "reinterprets bits")
            return result
        if target is not None and not self.shadows.owns(target):
            raise self.refuse(full, "changes a tensor that outlives the step")
        if name in rules.FACTORIES or not any(map(self.shadows.varies, given)):
            result = func(*args, **kwargs)
        elif name in ("_local_scalar_dense", "equal", "is_nonzero"):
            raise self.refuse("`if`, .item() or float()", "reads a value that changes as it runs")
        else:
            try:
                return self._follow(func, name, list(args), kwargs, target)
            except UntraceableError as error:
                inner = error is self._refusal
                raise self.refuse(name, "has no kernel for this use" if inner else error) from None
        for x in _tensors([result]):
            if x.layout == torch.strided:
                self.shadows.adopt(x)
        return result

    def _follow(self, func: Any, name: str, args: list[Any], kwargs: Any, target: Any) -> Any:
        # The rule must see a target as it was, so the operator works on a copy.
        if "out" in kwargs:
            raise UntraceableError("writes to `out`")
        real = func(*(args if target is None else [target.clone(), *args[1:]]), **kwargs)
        results = _tensors([real])
        for x in results:
            if x.dtype not in _KINDS and x.ndim:
                raise UntraceableError(f"computes in {x.dtype}, and kernels in float32")
            self.shadows.adopt(x)
        if any(x.numel() for x in results):
            self._apply(func, name, args, kwargs, results)
        if target is None:
            return real
        self.shadows.writable(target).copy_(self.shadows.cells(real))
        return target.copy_(real)

    def _apply(self, func: Any, name: str, args: list[Any], kwargs: Any, out: list[Tensor]) -> None:
        shadows = self.shadows
        if name in rules.ELEMENTWISE:
            if name.startswith("bitwise") and out[0].dtype != torch.bool:
                raise UntraceableError("works on the bits of whole numbers")
            self._elementwise(rules.ELEMENTWISE[name], args, kwargs, out[0])
        elif scatter := indexing.as_scatter(name, args, kwargs):
            indexing.accumulate(shadows, scatter, out[0])
        elif name in rules.MOVES:
            indexing.move(shadows, func, rules.MOVES[name], args, kwargs, out[0])
        elif name in rules.REWRITES:
            sparse = name == "mm" and not shadows.varies(args[0])
            with self:
                parts = (rules.sparse_product if sparse else rules.REWRITES[name])(*args, **kwargs)
            for real, part in zip(out, _tensors([parts]), strict=False):
                shadows.writable(real).copy_(shadows.cells(part).reshape(real.shape))
        else:
            raise UntraceableError("has no kernel")

    def _elementwise(self, rule: Callable[..., Any], args: Any, kwargs: Any, out: Tensor) -> None:
        axis, f = row_axis(out.shape), self.nodes
        count = 1 if axis is None else math.prod(out.shape) // out.shape[axis]

        def spread(x: Any) -> list[Any]:
            return self.shadows.read(x, out.shape, axis) if isinstance(x, Tensor) else [x] * count

        by_position, by_name = list(map(spread, args)), {k: spread(x) for k, x in kwargs.items()}
        floats = any(x.is_floating_point() for x in _tensors(args))
        results: list[Node] = []
        for c in range(count):
            node = rule(f, *(x[c] for x in by_position), **{k: x[c] for k, x in by_name.items()})
            node = node if isinstance(node, Node) else f.constant(np.array([node]))
            if out.dtype == torch.bool:
                node = node if node.op in rules.TESTS else f("ne", node, 0)
            elif floats and not out.is_floating_point():
                node = f("trunc", node)
            results.append(node)
        self.shadows.write(out, axis, results)


class _Functions(TorchFunctionMode):
    """The few calls that never reach the dispatcher, or reach it as a read of a value."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _ESCAPES and self._recorder.shadows.touches(args[0]):
            raise self._recorder.refuse(f".{name}()", "takes values out of torch")
        if name == "one_hot" and (classes := kwargs.get("num_classes", [*args, -1][1])) > 0:
            return torch.stack([args[0] == k for k in range(classes)], -1).long()
        if name == "__getitem__":
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            if any(isinstance(part, Clock) for part in index):
                shape = args[0][tuple(0 if isinstance(x, Clock) else x for x in index)].shape
                taken = args[0][tuple(x[None] if isinstance(x, Clock) else x for x in index)]
                return _timed(taken.reshape(shape))
        result = func(*args, **kwargs)
        return _timed(result) if any(isinstance(x, Clock) for x in args) else result


def _timed(x: Any) -> Any:
    return x.as_subclass(Clock) if type(x) is Tensor and not x.ndim else x


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    nested = (x if isinstance(x, list | tuple) else [x] for x in values)
    return [x for some in nested for x in some if isinstance(x, Tensor)]


def _place(frames: Iterable[tuple[FrameType, int]] | None = None, innermost: int = 0) -> str:
    """The innermost line outside torch, NumPy and the tracer."""
    lines = [
        f"at {Path(frame.f_code.co_filename).name}:{line}"
        for frame, line in frames or traceback.walk_stack(inspect.currentframe())
        if not frame.f_code.co_filename.startswith(_LIBRARIES)
    ]
    return lines[innermost] if lines else ""
