"""A backbone under a head, as a run stores, runs and exports it."""
