"""What each PyTorch operation does to the phases."""
