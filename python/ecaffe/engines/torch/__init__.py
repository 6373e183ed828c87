"""The tasks on PyTorch, for any timm or transformers backbone."""
