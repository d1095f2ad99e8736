"""Train the papers' models."""
