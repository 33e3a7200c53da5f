"""The fused backend: rollouts on kernels that are generated from the torch modules' trace."""
