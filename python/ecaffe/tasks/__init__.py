"""One module or folder a task: its data, samples, metric and images. No engine is needed."""
