"""Running nets on Caffe: weights, pictures, the forward pass and the check of equivalence."""
