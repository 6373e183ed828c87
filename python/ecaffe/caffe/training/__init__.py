"""The ways to train a Caffe net, and the solver that the training loop feeds."""
