_target_: marl_zoo.MinMax
