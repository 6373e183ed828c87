"""Apparent age, and the faces that it is told from."""
