_target_: marl_zoo.scale_free
agents: ${scale.agents}
seed: 0
