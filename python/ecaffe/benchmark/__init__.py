"""The benchmark: ecaffe beside PyTorch and ONNX Runtime on the same dense nets, in one run."""
