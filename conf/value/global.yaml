_target_: marl_zoo.Global
