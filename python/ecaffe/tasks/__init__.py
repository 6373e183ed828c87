"""One module or folder a task: its head, loss, metric and pictures."""
