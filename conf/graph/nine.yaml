_target_: marl_zoo.nine
