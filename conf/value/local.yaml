_target_: marl_zoo.Local
