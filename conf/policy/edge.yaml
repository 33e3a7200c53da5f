_target_: marl_zoo.Edge
shared: false
