"""What is learned and how it is judged: head, loss, metric and pictures."""
