_target_: marl_zoo.Linear
