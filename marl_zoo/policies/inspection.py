"""Finding out what a user's module does, by calling copies of it."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from marl_zoo.errors import InputError


def trained(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


@torch.no_grad()
def refuse_memory(module: nn.Module, observations: int) -> None:
    """Training calls a module for all agents and episodes at once, where it has no past."""
    changed: list[str] = []
    with suppress(Exception):  # A module that fails outright gets its own message later.
        trial, inputs = _stirred(module, observations)
        before = _attributes(trial)
        first = trial(inputs[0]).clone()
        if not all(
            torch.allclose(trial(x), first, equal_nan=True) or k % 2
            for k, x in enumerate(inputs[[0, 1] * 8])
        ):
            after = _attributes(trial)
            changed = [name for name in after if after[name] != before.get(name)]
    if changed:
        raise InputError(
            f"{type(module).__name__} keeps memory between calls, in `{changed[0]}`, and a policy "
            "has none in training. Put what it must remember into the environment's state and "
            "observation."
        )


@torch.no_grad()
def entrance(module: nn.Module, observations: int) -> str | None:
    """The prefix of the one linear layer through which the module reads its observation."""
    for name, layer in module.named_modules():
        learns = {"weight", "bias"} <= trained(layer).keys()
        if type(layer) is nn.Linear and layer.in_features == observations and learns:
            trial, inputs = _stirred(module, observations)
            expected = torch.stack([trial(x) for x in inputs])
            first: Any = trial.get_submodule(name)
            first.bias -= first.weight.sum(1)
            first.weight /= 2
            found = torch.stack([trial(2 * (x + 1)) for x in inputs])
            return (
                f"{name}." if torch.allclose(found.float(), expected.float(), 1e-3, 1e-4) else None
            )
    return None


def _stirred(module: nn.Module, observations: int) -> tuple[nn.Module, Tensor]:
    """A copy with random weights, since zeros hide what a module reads; and some inputs for it."""
    generator = torch.Generator().manual_seed(0)
    trial = copy.deepcopy(module)
    for weight in trained(trial).values():
        weight.copy_(0.5 * torch.randn(weight.shape, generator=generator))
    return trial, torch.randn(8, observations, generator=generator)


def _attributes(module: nn.Module) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for prefix, part in module.named_modules():
        held = vars(part) | dict(part.named_buffers(recurse=False))
        found |= {
            f"{prefix}.{name}".removeprefix("."): repr(x)
            for name, x in held.items()
            if name not in vars(nn.Module())
        }
    return found
