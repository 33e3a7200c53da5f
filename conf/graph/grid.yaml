_target_: marl_zoo.grid
agents: ${scale.agents}
