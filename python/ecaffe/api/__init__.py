"""The public verbs, by subject."""
