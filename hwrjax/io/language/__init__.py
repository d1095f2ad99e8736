"""Word lists and language models."""
