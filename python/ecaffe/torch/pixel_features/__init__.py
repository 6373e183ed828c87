"""A backbone's features at every pixel or so."""
