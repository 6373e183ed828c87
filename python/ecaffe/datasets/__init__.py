"""Data sets as they lie on disk. Nothing here knows of nets or training."""
