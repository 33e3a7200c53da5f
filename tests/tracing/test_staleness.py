"""A kernel always stands for the code and the constants as they are now."""

import sys

import networkx as nx
import pytest
import torch

import marl_zoo as mz
from marl_zoo.graphs.influence import Assumed
from marl_zoo.kernels import native

BONUS = 0.0


class Generous(mz.Warehouse):
    tip = 0.0

    def __init__(self, graph):
        super().__init__(graph)
        self.gift, self.rates = 0.0, {"flat": 0.0}
        self.register_buffer("extra", torch.zeros(9, 1))

    def step(self, *arguments):
        state, reward = super().step(*arguments)
        return state, reward + self.gift + self.tip + self.extra + self.rates["flat"] + BONUS


def one_more(step):
    def patched(*arguments):
        state, reward = step(*arguments)
        return state, reward + 1

    return patched


@pytest.mark.parametrize(
    "change",
    [
        lambda env, patch: setattr(env, "gift", 1.0),
        lambda env, patch: env.extra.add_(1),
        lambda env, patch: env.extra.numpy().fill(1),
        lambda env, patch: env.rates.update(flat=1.0),
        lambda env, patch: setattr(env, "step", one_more(env.step)),
        lambda env, patch: patch.setattr(Generous, "tip", 1.0),
        lambda env, patch: patch.setattr(mz.Warehouse, "step", one_more(mz.Warehouse.step)),
        lambda env, patch: patch.setitem(Generous.step.__globals__, "BONUS", 1.0),
    ],
)
def test_a_change_takes_effect_in_a_trainer_that_already_runs(change, monkeypatch):
    env = Generous(mz.nine())
    trainer = mz.Trainer(env, mz.RBF(env), oracle=mz.Antithetic(0.1), value=mz.Local(env))
    before, rollouts = trainer.evaluate(16), trainer.rollouts
    assert (trainer.evaluate(16), trainer.rollouts) == (before, rollouts)
    change(env, monkeypatch)
    assert trainer.evaluate(16) == pytest.approx(before + 9 * 8)
    assert trainer.backend == "fused"


def test_a_hook_on_the_policy_takes_effect():
    env = mz.Warehouse(mz.nine())
    policy = mz.RBF(env)
    policy.theta.data[::7] = 0.5
    fused, plain = (mz.Trainer(env, policy, backend=name) for name in ("fused", "torch"))
    before = fused.evaluate(16)
    policy.features.register_forward_hook(lambda module, inputs, output: 2 * output)
    assert fused.evaluate(16) == pytest.approx(plain.evaluate(16))
    assert fused.evaluate(16) != pytest.approx(before)


class Counting(mz.Warehouse):
    calls = 0

    def step(self, *arguments):
        self.calls += 1
        return super().step(*arguments)


class Opaque(mz.Warehouse):
    def step(self, *arguments):
        state, reward = super().step(*arguments)
        return state, torch.from_numpy(reward.numpy())


def test_code_with_a_memory_of_its_own_stays_on_torch():
    env = Counting(mz.nine())
    assert "it changes Counting.calls as it runs" in mz.Trainer(env, mz.RBF(env)).rollouts.obstacle


def test_a_subclass_that_cannot_be_traced_inherits_the_influence(monkeypatch):
    influence = Opaque(mz.nine()).influence()
    assert sorted(map(tuple, influence.state.T + 1)) == sorted(mz.nine().edges)
    monkeypatch.setattr(mz.Warehouse, "step", lambda self, state, action, *_: action.tolist())
    assert isinstance(mz.Warehouse(mz.nine()).influence(), Assumed)


def test_kernels_are_cached_by_content_and_hold_nothing_of_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("MARL_ZOO_CACHE", str(tmp_path))
    texts, compile_it = [], native._machine_code
    monkeypatch.setattr(
        native, "_machine_code", lambda text, path: texts.append(text) or compile_it(text, path)
    )

    def played(agents, beta):
        monkeypatch.setattr(native, "_loaded", {})
        env = mz.Epidemic(nx.relabel_nodes(mz.ring(agents), {1: "secret"}), beta=beta)
        trainer = mz.Trainer(env, mz.Linear(env), oracle=mz.Antithetic(0.1))
        return trainer.evaluate(16), {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    played(5, 0.3)  # So that only the environment's own kernel is left to compile below.
    for path in tmp_path.iterdir():
        path.unlink()
    result, files = played(7, 0.123456)
    assert len(files) == 1
    assert played(40, 0.5)[1] == files
    assert not any("secret" in text or "123456" in text for text in texts)
    for path in files:
        path.write_bytes(path.read_bytes()[:-100])
    assert played(7, 0.123456)[0] == result
    monkeypatch.setenv("MARL_ZOO_CACHE", sys.executable)  # Not a folder, so nothing can be kept.
    assert played(7, 0.123456)[0] == result
