"""One module or folder a task: its data, samples, metric and pictures. No engine is needed."""
