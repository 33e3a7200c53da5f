"""Demand that is drawn from each site's distribution, independently in every period."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import gammaln, ndtr, xlogy
from torch import Tensor

from marl_zoo.errors import InputError
from marl_zoo.inventory.demand import Demand, Moments
from marl_zoo.inventory.network import Network
from marl_zoo.tensors.noise import Noise

TABLED_MEAN = 64  # Poisson demand up to this comes from tables, and above it from a series.
_TAIL = 6.5  # Deviations. A table leaves out less than a float32 uniform can reach.


class Distributions(Demand):
    """`scale` multiplies the means and deviations."""

    _mean: Tensor
    _std: Tensor
    _large: Tensor
    _values: Tensor
    _row: Tensor
    _keep: Tensor
    _alias: Tensor

    def __init__(self, network: Network, scale: float = 1.0) -> None:
        super().__init__()
        kind = network.distribution
        stocks = network.stocks
        mean = scale * network.demand * stocks
        poisson, uniform = ((kind == name) & (mean > 0) for name in ("poisson", "uniform"))
        std = scale * network.demand_std * stocks * (kind == "normal")
        for agent in np.flatnonzero(uniform & ((2 * mean).round(9) % 1 > 0)):
            raise InputError(
                f"Uniform demand takes the whole numbers from 0 to twice its mean, and at "
                f"{network.graph.names[agent]!r} that is {2 * mean[agent]:g}, which is not whole."
            )
        self.whole = np.bincount(network.product, poisson | uniform, len(network.products)) > 0
        self.mean, self._variance = _cut_at_zero(mean, std)
        self._variance += poisson * mean + uniform * mean * (mean + 1) / 3
        self.most = np.where(uniform, 2 * mean, np.inf)
        small = poisson & (mean <= TABLED_MEAN)
        large = poisson & (mean > TABLED_MEAN)
        means, row = np.unique(mean * small, return_inverse=True)
        keep, alias = alias_tables(_poisson_tables(means))
        self._any_normal = bool(std.any() or large.any())
        self._any_uniform = bool(uniform.any())
        self._any_small = bool(small.any())
        self._any_large = bool(large.any())
        self.register_columns(
            _mean=np.where(small | uniform, 0, mean),
            _std=np.where(large, mean**0.5, std),
            _large=large,
            _values=uniform * (2 * mean + 1).round(),
            _row=row,
        )
        self.register_tables(_keep=keep, _alias=alias)

    def moments(self, below: sp.csr_array) -> Moments:
        return Moments(below @ self.mean, np.sqrt(below.power(2) @ self._variance))

    def forward(self, cursor: Tensor, t: int, noise: Noise) -> Tensor:
        demand = self._mean.expand(-1, noise.batch)
        if self._any_normal:
            z = noise.normal()
            demand = demand + self._std * z
            if self._any_large:  # The Cornish-Fisher series of Poisson's quantiles.
                skew = (z * z + 2) / 6 * (1 - z / (12 * self._std.clamp(min=1)))
                demand = torch.where(self._large, (demand + skew).floor(), demand)
            demand = demand.clamp(min=0)
        if self._any_uniform or self._any_small:
            u = noise.uniform()
        if self._any_uniform:
            demand = demand + (u * self._values).floor()
        if self._any_small:
            spot = u * self._keep.shape[1]
            value = spot.floor()
            cell = self._row, value.long()
            demand = demand + torch.where(spot - value < self._keep[cell], value, self._alias[cell])
        return demand


def alias_tables(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's tables for chances[row, value]: how often a value is kept, and what replaces it."""
    rows = np.arange(len(chances))
    width = chances.shape[1]
    order = np.argsort(chances, 1)
    keep = chances * width / chances.sum(1, keepdims=True)
    alias = np.tile(np.arange(width, dtype=float), (len(rows), 1))
    low = np.zeros(len(rows), int)
    high = np.full(len(rows), width - 1)
    for _ in range(width - 1):  # The richest value fills up the poorest, until it is poor itself.
        spent = keep[rows, order[rows, high]] < 1
        poor = order[rows, np.where(spent, high, low)]
        low = np.where(spent, low, low + 1)
        high = np.where(spent, high - 1, high)
        rich = order[rows, high]
        alias[rows, poor] = rich
        keep[rows, rich] -= 1 - keep[rows, poor]
    return keep, alias


def _poisson_tables(means: np.ndarray) -> np.ndarray:
    """[mean, value]. A power of two wide, so that scaling a uniform number by it is exact."""
    reach = means.max() + _TAIL * means.max() ** 0.5 + 8
    values = np.arange(2 ** int(np.ceil(np.log2(reach))))
    return np.exp(xlogy(values, means[:, None]) - means[:, None] - gammaln(values + 1))


def _cut_at_zero(mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of max(0, normal), written so that nothing large cancels."""
    z = np.minimum(mean / np.where(std > 0, std, 1), 10)
    loss = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)
    return mean + std * loss, std**2 * (ndtr(z) - loss * (z + loss))
