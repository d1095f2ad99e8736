"""Train the networks that read lines."""
