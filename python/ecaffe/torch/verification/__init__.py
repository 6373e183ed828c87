"""Checks a dense module against its original."""
