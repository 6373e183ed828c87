"""Generators of the nets that ecaffe knows by name."""
