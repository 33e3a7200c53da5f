"""What a run measures as it goes: the learning curve, and the summary."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.errors import require_count
from marl_zoo.learning.trainer import Trainer
from marl_zoo.runs.build import Config


def episodes_within(env: Environment, budget: int, most: int) -> int:
    """Many episodes on small graphs, whose returns are noisy; 16 on large ones, which average."""
    graph = env.graph
    work = (graph.agents + graph.edges.shape[1]) * env.horizon
    return min(max(budget // work // 16, 1) * 16, most)


def fresh_episodes(env: Environment, config: Config) -> int:
    return _setting(config, "fresh_episodes", episodes_within(env, 2**18, 1024), 2)


def _setting(config: Config, key: str, automatic: int, least: int = 1) -> int:
    given = config["evaluation"][key]
    return automatic if given is None else require_count(f"evaluation.{key}", given, least)


class Record:
    """`saved` is the part that checkpoints keep."""

    def __init__(self, trainer: Trainer, config: Config) -> None:
        self._trainer, self._team = trainer, trainer.rollouts.team
        epochs, env = trainer.epochs, trainer.env
        self.every = _setting(config, "every", max(epochs // 100, min(epochs // 10, 5), 1))
        self.fresh_episodes = fresh_episodes(env, config)
        self._episodes = _setting(config, "episodes", episodes_within(env, 2**23, 4096))
        self._curve_episodes = _setting(config, "curve_episodes", episodes_within(env, 2**17, 64))
        self._clusters = env.graph.condensation
        tags = require_count("logging.cluster_tags", config["logging"]["cluster_tags"], 0, 1000)
        self._tagged = np.sort(np.argsort(-self._clusters.sizes, kind="stable")[:tags])
        self.saved: dict[str, Any] = {
            "columns": [
                "epoch",
                "rollouts",
                "return/global",
                *(f"return/cluster/{c}" for c in self._tagged),
            ],
            "history": [],
            "initial_return": None,
            "train_seconds": 0.0,
        }

    def begin(self) -> None:
        self.saved["initial_return"] = self._global_return()

    def point(self, gradient: Tensor | None) -> tuple[dict[str, float], np.ndarray]:
        """Add the present epoch to the curve. Returns its scalars, and every cluster's return."""
        trainer, clusters = self._trainer, self._cluster_returns(self._curve_episodes)
        returns = [float(clusters.sum()), *clusters[self._tagged].tolist()]
        self.saved["history"].append([trainer.epoch, self._rollouts(), *returns])
        scalars = dict(zip(self.saved["columns"][2:], returns, strict=True))
        if gradient is not None:
            square = float(torch.linalg.vector_norm(gradient.cpu(), dtype=torch.float64)) ** 2
            scalars["gradient/norm"] = float(self._team.total(np.array([square]))[0]) ** 0.5
            scalars["optimizer/lr"] = float(trainer.optimizer.param_groups[0]["lr"])
        return scalars, clusters

    def summary(self) -> dict[str, Any]:
        trainer, graph = self._trainer, self._trainer.env.graph
        return {
            "agents": graph.agents,
            "edges": graph.edges.shape[1],
            "clusters": int(self._clusters.count),
            "parameters": trainer.policy.theta.numel(),
            "epochs": trainer.epoch,
            "rollouts": self._rollouts(),
            "initial_return": self.saved["initial_return"],
            "final_return": self._global_return(),
            "evaluation_episodes": self._episodes,
            "train_seconds": self.saved["train_seconds"],
            "backend": trainer.backend,
            "exact_value": bool(trainer.value.exact),
        }

    def _rollouts(self) -> int:
        return self._trainer.epoch * self._trainer.directions * len(self._trainer.oracle.signs)

    def _global_return(self) -> float:
        return float(self._cluster_returns(self._episodes).sum())

    def _cluster_returns(self, episodes: int) -> np.ndarray:
        own = self._trainer.agent_returns(episodes).numpy()
        cluster = self._clusters.of_agent[self._team.agents]
        return self._team.total(np.bincount(cluster, own, self._clusters.count).astype(float))
