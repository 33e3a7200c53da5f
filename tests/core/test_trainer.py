import networkx as nx
import pytest
import torch

import marl_zoo as mz


def trainer_for(graph, observe="upstream", value=mz.Local, **options):
    env = mz.Warehouse(graph, observe=observe)
    options = {"oracle": mz.Antithetic(0.1)} | options
    return mz.Trainer(env, mz.RBF(env), value=value(env), **options)


def share_of_the_way_to_keep(trainer):
    trainer.train()
    scores = {
        name: s.mean for name, s in mz.compare(trainer.env, trainer.policy, 32).scores.items()
    }
    return (scores["policy"] - scores["even split"]) / (scores["keep"] - scores["even split"])


@pytest.mark.parametrize("oracle", [mz.Antithetic, mz.TwoPoint])
@pytest.mark.parametrize(
    ("graph", "start", "target"), [(mz.nine, -3.37, -1.92), (mz.hundred, -35.6, -22)]
)
def test_the_papers_examples_are_learned(graph, start, target, oracle):
    trainer = trainer_for(graph(), oracle=oracle())
    assert trainer.evaluate(4096) == pytest.approx(start, rel=0.01)
    trainer.train()
    assert trainer.evaluate(4096) >= target


@pytest.mark.parametrize("agents", [100, 1000, 10_000])
def test_the_rollouts_needed_do_not_grow_with_the_network(agents):
    trainer = trainer_for(mz.alternating_ring(agents), oracle=None, epochs=100)
    assert share_of_the_way_to_keep(trainer) >= 0.92


def test_the_light_cone_learns_where_everyone_influences_everyone():
    cone, local = (
        share_of_the_way_to_keep(trainer_for(mz.alternating_ring(1000), "both", value, epochs=100))
        for value in (mz.LightCone, mz.Local)
    )
    assert cone >= 0.85
    assert local < cone - 0.2


def test_damping_hubs_turns_getting_worse_into_learning():
    env = mz.Warehouse(nx.barabasi_albert_graph(100, 12, seed=0))
    damped, undamped = (
        share_of_the_way_to_keep(
            mz.Trainer(
                env,
                mz.RBF(env, damp_hubs=damp),
                oracle=mz.Antithetic(0.1),
                value=mz.Local(env),
                epochs=150,
                keep_best=False,
            )
        )
        for damp in (True, False)
    )
    assert undamped < 0 < 0.1 < damped


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(
    "graph", [nx.empty_graph(1), nx.empty_graph(3), nx.DiGraph([(0, 1), (2, 3)])]
)
def test_single_agents_and_disconnected_graphs_train(graph, backend):
    trainer = trainer_for(graph, epochs=40, backend=backend)
    trainer.train()
    assert trainer.evaluate() / len(graph) == pytest.approx(-0.21, abs=0.03)


def test_a_seed_fixes_the_result():
    trainers = [
        trainer_for(mz.nine(), oracle=None, epochs=5, seed=seed, backend="torch")
        for seed in (1, 1, 2)
    ]
    for trainer in trainers:
        trainer.train()
    assert torch.equal(trainers[0].policy.theta, trainers[1].policy.theta)
    assert not torch.equal(trainers[0].policy.theta, trainers[2].policy.theta)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: torch.optim.RMSprop(p, lr=0.02),
        lambda p: torch.optim.AdamW(p, lr=0.05, maximize=True),
        lambda p: torch.optim.SGD(p, lr=0.005, momentum=0.5),
    ],
)
def test_any_optimiser_ascends(make):
    env = mz.Warehouse(mz.nine())
    policy = mz.RBF(env)
    trainer = mz.Trainer(
        env, policy, optimizer=make(policy.parameters()), epochs=60, backend="torch"
    )
    assert share_of_the_way_to_keep(trainer) > 0.8


@pytest.mark.parametrize(
    ("schedule", "factor"),
    [("cosine", 0.1464), ("linear", 0.25), ("constant", 1), (lambda x: x, 0.75)],
)
def test_the_schedule_sets_the_rate(schedule, factor):
    trainer = trainer_for(mz.nine(), epochs=4, schedule=schedule, backend="torch")
    trainer.train()
    assert trainer.optimizer.param_groups[0]["lr"] == pytest.approx(0.1 * factor, rel=1e-3)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("oracle", [mz.Antithetic, mz.Residual])
def test_splitting_the_batch_leaves_the_gradient_alone(oracle, backend):
    whole, split = (
        trainer_for(mz.hundred(), oracle=oracle(), directions=150, backend=backend, memory_gb=limit)
        for limit in (None, 0.0006)
    )
    assert split.learner.estimator.at_once < 75 < 150 < whole.learner.estimator.at_once
    for epoch in range(2):
        torch.testing.assert_close(
            split.gradient(epoch), whole.gradient(epoch), atol=1e-4, rtol=1e-4
        )
    assert split.evaluate(100) == pytest.approx(whole.evaluate(100))


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    with pytest.raises(mz.InputError, match=r"needs about 0.0\d+ GB .* limit is 0.001 GB"):
        trainer_for(mz.chain(1000), memory_gb=0.001)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_non_finite_value_names_the_agent_and_epoch(backend):
    trainer = trainer_for(nx.DiGraph([("a", "b"), ("c", "d")]), backend=backend)
    trainer.step()
    trainer.policy.theta.data[-1] = torch.nan
    with pytest.raises(mz.DivergedError, match="Agent 'c' has non-finite rewards at epoch 1"):
        trainer.step()


def test_parts_that_do_not_belong_together_are_refused():
    env, other = mz.Warehouse(mz.nine()), mz.Warehouse(mz.nine())
    policy = mz.RBF(env)
    for words, options in {
        "trainer's environment": {"value": mz.Local(other)},
        "policy.parameters": {"optimizer": torch.optim.SGD(mz.RBF(env).parameters())},
        "LBFGS": {"optimizer": torch.optim.LBFGS(policy.parameters())},
        "oracle=action needs autograd": {"oracle": mz.ActionOracle(), "backend": "fused"},
    }.items():
        with pytest.raises(mz.InputError, match=words):
            mz.Trainer(env, policy, **options)
