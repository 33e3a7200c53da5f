_target_: marl_zoo.ring
agents: ${scale.agents}
