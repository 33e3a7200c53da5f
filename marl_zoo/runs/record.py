"""What a run measures as it goes: the learning curve, and the summary."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, steps
from marl_zoo.errors import require_count
from marl_zoo.learning.controllers import follow
from marl_zoo.learning.oracles import Stepwise
from marl_zoo.learning.sizing import episodes_within
from marl_zoo.learning.trainer import Trainer
from marl_zoo.runs.build import Config
from marl_zoo.tensors.noise import Noise, Stream

_VAST = 100_000  # So many agents average out the noise of few episodes.
_FEW_EPISODES = 4


def fresh_episodes(env: Environment, config: Config) -> int:
    is_vast = env.graph.agents >= _VAST
    automatic = _FEW_EPISODES if is_vast else episodes_within(env, 2**18, 1024)
    return _setting(config, "fresh_episodes", automatic, 2)


def _setting(config: Config, key: str, automatic: int, least: int = 1) -> int:
    given = config["evaluation"][key]
    return automatic if given is None else require_count(f"evaluation.{key}", given, least)


class Record:
    """`saved` is the part that checkpoints keep."""

    def __init__(self, trainer: Trainer, config: Config) -> None:
        self._trainer = trainer
        self._team = trainer.rollouts.team
        epochs = trainer.epochs
        env = trainer.env
        apart = 10 if env.graph.agents >= _VAST else 5  # Epochs. A vast graph's curve is smooth.
        self.every = _setting(config, "every", max(epochs // 100, min(epochs // 10, apart), 1))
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
        trainer = self._trainer
        clusters = self._cluster_returns(self._curve_episodes)
        returns = [float(clusters.sum()), *clusters[self._tagged].tolist()]
        self.saved["history"].append([trainer.epoch, trainer.rollouts_used, *returns])
        scalars = dict(zip(self.saved["columns"][2:], returns, strict=True))
        if not trainer.budget.total:  # Under a budget, the trainer pays for reviews of its own.
            trainer.review(returns[0])
        if gradient is not None:
            square = float(torch.linalg.vector_norm(gradient.cpu(), dtype=torch.float64)) ** 2
            if trainer.policy.shared_index is None:
                square = float(self._team.total(np.array([square]))[0])
            scalars |= {"gradient/norm": square**0.5} | trainer.scalars()
        return scalars, clusters

    def summary(self) -> dict[str, Any]:
        trainer = self._trainer
        graph = self._trainer.env.graph
        trainer.refresh(thorough=True)
        return {
            "agents": graph.agents,
            "edges": graph.edges.shape[1],
            "clusters": int(self._clusters.count),
            "parameters": trainer.policy.theta.numel(),
            "epochs": trainer.epoch,
            "rollouts": trainer.rollouts_used,
            "initial_return": self.saved["initial_return"],
            "final_return": self._global_return(),
            "evaluation_episodes": self._episodes,
            "train_seconds": self.saved["train_seconds"],
            "backend": trainer.backend,
            "exact_value": bool(trainer.value.exact) and not isinstance(trainer.oracle, Stepwise),
            "oracle": type(trainer.oracle).__name__,
            "scale": trainer.scalars().get("search/scale"),
            "range": trainer.learner.estimator.reach(),
            **self.saved.get("kept", {}),
        }

    def settle(self) -> bool:
        """At the end. Whether there is a note, as when the best policy has replaced the last."""
        trainer = self._trainer
        if "kept" in self.saved or not (note := trainer.settle(self._episodes)):
            return False
        self.saved["kept"] = {"note": note}
        if (epoch := trainer.reviews.kept_epoch) is not None:
            self.saved["kept"] = {"kept_epoch": epoch, "note": note}
        return True

    def metrics_are_due(self) -> bool:
        """They need torch, which is slow, so only about ten points of the curve have them."""
        trainer = self._trainer
        points = len(self.saved["history"]) - 1
        has_any = type(trainer.env).step_metrics is not Environment.step_metrics
        each = max(trainer.epochs // self.every // 10, 1)
        return has_any and (points % each == 0 or trainer.epoch == trainer.epochs)

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        env = self._trainer.env
        policy = self._trainer.policy
        totals = defaultdict[str, float](float)
        rows = (env.graph.agents + env.graph.edges.shape[1]) * env.horizon
        episodes = range(int(np.clip(2**19 // rows, 1, self._curve_episodes)))
        noise = Noise(
            env.graph, self._trainer.seed, Stream.EVALUATION, 0, episodes, 1, policy.theta.device
        )
        for step in steps(env, follow(env, policy), noise):
            for name, amount in env.step_metrics(step).items():
                totals[name] += float(amount.cpu().sum(dtype=torch.float64)) / len(episodes)
        return {
            f"metrics/{name}": float(x) for name, x in env.episode_metrics(dict(totals)).items()
        }

    def _global_return(self) -> float:
        return float(self._cluster_returns(self._episodes).sum())

    def _cluster_returns(self, episodes: int) -> np.ndarray:
        own = self._trainer.agent_returns(episodes).numpy()
        cluster = self._clusters.of_agent[self._team.agents]
        return self._team.total(np.bincount(cluster, own, self._clusters.count).astype(float))
