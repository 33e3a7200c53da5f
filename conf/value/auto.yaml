_target_: marl_zoo.Auto
