"""Stages and seeds on one data set: the bootstrap, the tables and the report."""
