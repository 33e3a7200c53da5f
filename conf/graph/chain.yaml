_target_: marl_zoo.chain
agents: ${scale.agents}
