"""Runs nets on Caffe."""
