_target_: marl_zoo.Truncated
hops: 2
