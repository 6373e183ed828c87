"""The one training loop and the run folder, for either engine."""
