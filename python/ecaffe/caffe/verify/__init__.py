"""Holds a Caffe net against its original, and against other engines."""
