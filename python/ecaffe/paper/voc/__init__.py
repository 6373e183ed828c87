"""The paper's chain of segmentation nets."""
