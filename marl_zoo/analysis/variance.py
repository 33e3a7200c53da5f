"""How noisy a gradient estimate is: measured, and as the paper's theory allows for it."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch

from marl_zoo.errors import InputError, require_count, require_number
from marl_zoo.learning.trainer import Trainer


def gradient_variance(trainer: Trainer, samples: int = 256) -> np.ndarray:
    """[agent]: E|g_i - E g_i|^2 for one epoch's estimate g, at the present parameters.

    The trainer is left as it was. For the paper's oracles, give it `directions=1` and an oracle
    with `normalize=False`.
    """
    require_count("samples", samples, 2)
    if trainer.policy.shared_index is not None:
        raise InputError("Variance is measured by agent, and this policy's parameters are shared.")
    mean, squares = torch.zeros(2, trainer.policy.layout.size, dtype=torch.float64)
    state = copy.deepcopy(trainer.oracle.state)
    try:
        trainer.gradient(trainer.epoch)  # Gives an oracle with a memory something to remember.
        for count in range(1, samples + 1):
            gradient = trainer.gradient(trainer.epoch + count).cpu().double()
            change = gradient - mean
            mean += change / count
            squares += change * (gradient - mean)
    finally:
        trainer.oracle.state = state
    owner = trainer.policy.layout.owner.cpu().numpy()
    agents = trainer.env.graph.agents
    return np.bincount(owner, squares.numpy(), agents) / (samples - 1)


class Prescription(NamedTuple):
    delta: float
    eta: float
    epochs: int


def theorem_1(
    epsilon: float,
    *,
    parameters: int,
    lipschitz: float,
    gap: float,
    value_bound: float,
    value_std: float,
) -> Prescription:
    """The `delta`, `eta` and least number of `epochs` K with which the paper's theorem holds.

    The smoothed return is then within epsilon of the return, and its squared gradient, averaged
    over the K epochs of Algorithm 1, is at most epsilon.

    Args:
        parameters: d, of all agents together.
        lipschitz: L, the sum of the agents' Lipschitz constants.
        gap: J* - J^delta(theta^0), the most that training can gain.
        value_bound: J_0, the largest bound on the size of any agent's value.
        value_std: sigma_0, the largest standard deviation of any agent's observed value.
    """
    epsilon = require_number("epsilon", epsilon, above=True)
    lipschitz = require_number("lipschitz", lipschitz, above=True)
    d = require_count("parameters", parameters)
    gap = require_number("gap", gap)
    bound = require_number("value_bound", value_bound)
    std = require_number("value_std", value_std)
    try:
        b = gap + lipschitz**4 * (bound**2 + std**2) / 2
        epochs = max(1, math.ceil(d**3 * b**2 / epsilon**5))
    except (OverflowError, ZeroDivisionError):
        raise InputError("K is beyond the range of a float. Use a moderate epsilon.") from None
    eta = (epsilon / d) ** 1.5 / math.sqrt(epochs)
    return Prescription(epsilon / (lipschitz * math.sqrt(d)), eta, epochs)
