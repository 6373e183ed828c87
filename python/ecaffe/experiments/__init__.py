"""The paper's experiments, from the downloads to its tables. A finished stage is not run again."""
