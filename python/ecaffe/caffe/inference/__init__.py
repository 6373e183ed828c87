"""Prediction with a net that is planned once, in float32 or bfloat16."""
