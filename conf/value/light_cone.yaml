_target_: marl_zoo.LightCone
