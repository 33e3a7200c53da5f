"""Torch's Adam, without the second that torch's optimisers spend on importing its compiler."""

import functools
import inspect
from typing import Any

import torch


class Adam(torch.optim.Adam):
    """The same code, less the decorators that keep `torch.compile` out of it."""

    @functools.wraps(torch.optim.Adam.__init__, assigned=())  # Configs are checked against that.
    def __init__(self, *arguments: Any, **options: Any) -> None:
        """Unless told how to work, it updates in one pass."""
        if not options.keys() & {"foreach", "fused", "differentiable"}:
            options["fused"] = True
        super().__init__(*arguments, **options)

    add_param_group = inspect.unwrap(torch.optim.Adam.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Adam.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.Adam.load_state_dict)
    step = torch.no_grad()(inspect.unwrap(torch.optim.Adam.step))
