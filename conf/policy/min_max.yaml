_target_: marl_zoo.MinMax
shared: false
