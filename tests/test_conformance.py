"""What each environment, policy, oracle and value in conf/ must do. New ones are found by name."""

import functools
import inspect

import pytest
import torch
from support import ROOT, noise_for, randomised

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.learning.controllers import follow
from marl_zoo.learning.rollouts import rollout
from marl_zoo.runs.build import build_env, build_graph, build_trainer

DEPOTS, SHOPS = ROOT / "examples" / "depots", ROOT / "examples" / "inventory"
# What an environment needs beyond its defaults, to run at all or to run quickly.
NEEDS = {
    "supply": (f"graph.path={DEPOTS / 'edges.csv'}", f"graph.nodes_path={DEPOTS / 'nodes.csv'}"),
    "inventory": (
        *(
            f"graph.{key}={SHOPS / name}.csv"
            for key, name in (("path", "edges"), ("nodes_path", "nodes"))
        ),
        f"env.history={SHOPS / 'sales.csv'}",
        "env.horizon=24",
    ),
    "wireless": ("scale.agents=9", "env.horizon=6", "scale.directions=16"),
    "pettingzoo": ("env.horizon=5", "+env.N=2", "+env.flatten_images=false", "scale.directions=8"),
    "vmas": ("env.scenario=simple", "env.horizon=4", "scale.directions=8"),
}


def options(group):
    found = sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))
    return [f"{group}={name}" for name in found if name != "custom"]


ENVS, POLICIES, ORACLES, VALUES = map(options, ("env", "policy", "oracle", "value"))
EVERY = [*ENVS, *POLICIES, *ORACLES, *VALUES]


@functools.cache
def configured(*choices):
    needs = [need for choice in choices for need in NEEDS.get(choice.removeprefix("env="), ())]
    return compose([*choices, *needs])


def trainer_for(*choices, **scale):
    config = configured(*choices)
    return build_trainer(config | {"scale": config["scale"] | scale}, build_graph(config))


def env_and_policy(config):
    return build_env(config, build_graph(config))


def test_every_group_is_discovered():
    assert {"env=lqr", "policy=rbf", "oracle=action", "value=local"} <= set(EVERY)


@pytest.mark.parametrize("choice", [*ENVS, *POLICIES])
def test_it_does_what_it_declares(choice):
    report = mz.check_environment(*env_and_policy(configured(choice)), agents=9)
    everyone_affects_everyone = choice in ("env=pettingzoo", "env=vmas")
    assert ("ok    locality" in report) != everyone_affects_everyone


@pytest.mark.parametrize("choice", EVERY)
def test_it_learns(choice):
    # Oracles and values have no part in a kernel, so they need not wait for one.
    trainer = trainer_for(
        choice, "keep_best=false", *["backend=torch"] * (choice in ORACLES + VALUES), epochs=40
    )
    before = trainer.evaluate(32)
    trainer.train()
    assert trainer.evaluate(32) > before + 0.02 * abs(before)


@pytest.mark.parametrize("choice", EVERY)
def test_it_resumes_exactly(choice):
    whole, resumed = (
        trainer_for(choice, "backend=torch", "keep_best=false", epochs=4, directions=8)
        for _ in range(2)
    )
    whole.step(), whole.step()
    halfway = whole.state_dict()
    whole.train()
    torch.rand(1)  # Nothing may depend on the global generator.
    resumed.load_state_dict(halfway)
    resumed.train()
    assert torch.equal(resumed.policy.theta, whole.policy.theta)
    assert not torch.equal(whole.policy.theta, halfway["theta"])


@pytest.mark.parametrize("choice", EVERY)
def test_its_config_is_the_plain_python_route(choice):
    choices = choice, "oracle.delta=0.2", "optimizer.lr=0.05", "backend=torch", "keep_best=false"
    config = configured(*choices)

    def plain(group, *first):
        keys = dict(config[group])
        if group == "policy":
            assert not keys.pop("shared", False)
            keys = {key: x for key, x in keys.items() if x is not None}
        return getattr(mz, keys.pop("_target_").removeprefix("marl_zoo."))(*first, **keys)

    env = plain("env", plain("graph") if config["graph"]["_target_"] else None)
    policy = plain("policy", env)
    adam = torch.optim.Adam(policy.parameters(), config["optimizer"]["lr"], betas=(0.0, 0.999))
    parts = {"oracle": plain("oracle"), "value": plain("value", env), "optimizer": adam}
    parts |= {key: config[key] for key in ("standardize", "pool")}
    by_hand = mz.Trainer(
        env, policy, epochs=3, directions=8, backend="torch", keep_best=False, **parts
    )
    composed = trainer_for(*choices, epochs=3, directions=8)
    by_hand.train(), composed.train()
    assert torch.equal(policy.theta, composed.policy.theta)


@pytest.mark.parametrize("choice", EVERY)
def test_its_config_repeats_the_defaults_of_its_class(choice):
    keys = {"memory": False} | configured(choice)[choice.partition("=")[0]]
    kind = getattr(mz, keys.pop("_target_").removeprefix("marl_zoo."))
    needed = " ".join(NEEDS.get(choice.removeprefix("env="), ()))
    for name, parameter in inspect.signature(kind).parameters.items():
        if parameter.default is not parameter.empty and name != "graph" and name not in needed:
            default = parameter.default
            assert keys[name] == (list(default) if isinstance(default, tuple) else default)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("env", ENVS)
def test_any_policy_runs_anywhere_and_hands_out_each_agent(env, policy):
    config = configured(env) | {"policy": configured(policy)["policy"]}
    world, everyone = env_and_policy(config)
    randomised(everyone, 0.05)
    observation = world.observe(world.reset(noise_for(world)))
    action = everyone.act(observation)
    assert action.abs().sum() > 0
    for i in world.actions.sizes.nonzero()[0]:
        alone = everyone.agent(world.graph.names[i])(observation[world.observations.rows(i)].T)
        torch.testing.assert_close(alone.T, action[world.actions.rows(i)], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("choice", [*ORACLES, *VALUES])
def test_its_estimate_follows_the_true_gradient(choice):
    unbiased = ("oracle.normalize=false", "oracle.delta=0.1")
    system = ("env=lqr", "env.horizon=3", "env.controls=1", "env.states=1")
    trainer = trainer_for(choice, *system, *unbiased, directions=2**16)
    env, policy = trainer.env, trainer.policy
    rollout(env, follow(env, policy), noise_for(env, 2**14)).sum().div(2**14).backward()
    trainer.gradient(0)  # The residual oracle has nothing to compare its first epoch with.
    estimate, truth = trainer.gradient(1), policy.theta.grad
    if trainer.value.exact:
        assert (estimate - truth).norm() < 0.4 * truth.norm()
    assert torch.cosine_similarity(estimate, truth, 0) > 0.9
