"""Your own policy: an ordinary module, written for one agent and one observation.

From this folder: marl-zoo train env=lqr policy._target_=own_policy.Stepped +policy.levels=8
"""

from torch import Tensor, nn

import marl_zoo as mz


class Stepped(nn.Module):
    """An actuator that moves in steps of 1 / levels. Rounding leaves autograd no gradient."""

    def __init__(self, observations: int, actions: int, levels: int = 8) -> None:
        super().__init__()
        self.levels = levels
        self.net = nn.Sequential(nn.Linear(observations, 8), nn.Tanh(), nn.Linear(8, actions))

    def forward(self, observation: Tensor) -> Tensor:
        return (self.net(observation) * self.levels).round() / self.levels


if __name__ == "__main__":
    env = mz.LQR(mz.nine())  # Its agents observe 4, 6 or 8 numbers.
    policy = mz.ModulePolicy(env, Stepped, levels=8)
    print(mz.check_environment(env, policy))
    mz.Trainer(env, policy, epochs=30).train()
    print(mz.compare(env, policy))
    print(policy.agent(3))
