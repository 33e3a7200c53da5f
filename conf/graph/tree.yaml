_target_: marl_zoo.tree
agents: ${scale.agents}
children: 2
