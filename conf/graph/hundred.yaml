_target_: marl_zoo.hundred
