_target_: marl_zoo.random_dag
agents: ${scale.agents}
parents: 2
seed: 0
