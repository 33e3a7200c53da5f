"""Policies as `nn.Module`s, and their layers."""
