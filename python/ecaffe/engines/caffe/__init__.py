"""The tasks on Caffe."""
