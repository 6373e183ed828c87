"""What training and prediction need of Caffe and of PyTorch. Each engine needs its own library alone."""
