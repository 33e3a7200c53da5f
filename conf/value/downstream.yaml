_target_: marl_zoo.Downstream
