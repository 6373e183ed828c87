"""The ways to train on PyTorch."""
