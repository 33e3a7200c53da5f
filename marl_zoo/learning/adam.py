"""Torch's Adam, without the second that torch's optimisers spend on importing its compiler."""

import inspect

import torch


class Adam(torch.optim.Adam):
    """The same code, less the decorators that keep `torch.compile` out of it."""

    add_param_group = inspect.unwrap(torch.optim.Adam.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Adam.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.Adam.load_state_dict)
    step = torch.no_grad()(inspect.unwrap(torch.optim.Adam.step))
