"""One site's policy in the network's own units, and the signals that sites show each other."""

import torch
from torch import Tensor, nn

FEATURES = 2


def features(stock: Tensor, inbound: Tensor | float, scale: Tensor) -> Tensor:
    """What a site shows, [..., FEATURES]: its stock, and that plus the goods on their way to it."""
    return (torch.stack([stock, stock + inbound], -1) / scale).tanh()


class SitePolicy(nn.Module):
    """One site's policy, in the network's own units.

    Attributes:
        observes: the sites whose stocks it needs, in order. ships_to: its receivers, in order.
    """

    scale: Tensor
    capacity: Tensor

    def __init__(
        self,
        policy: nn.Module,
        site: str,
        observes: list[str],
        ships_to: list[str],
        scale: Tensor,
        capacity: Tensor,
    ) -> None:
        super().__init__()
        self.policy = policy
        self.observes = observes
        self.ships_to = ships_to
        self._own = observes.index(site)
        self.register_buffer("scale", scale)
        self.register_buffer("capacity", capacity)

    def forward(self, stocks: Tensor, in_transit: Tensor | float = 0.0) -> Tensor:
        """stocks[..., observed site] and the goods on their way to them -> [..., receiver]"""
        shares = self.policy(features(stocks, in_transit, self.scale).flatten(-2)).softmax(-1)
        return (shares[..., 1:] * stocks[..., self._own, None].clamp(min=0)).minimum(self.capacity)
