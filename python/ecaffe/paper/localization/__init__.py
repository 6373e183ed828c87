"""Boxing an object with no training, by SCDA."""
