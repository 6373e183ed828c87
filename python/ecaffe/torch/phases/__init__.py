"""The tensor that carries every phase, and the shifts and strides that describe it."""
