_target_: marl_zoo.read_graph
path: ???
nodes_path: null
encoding: null
decimal: null
