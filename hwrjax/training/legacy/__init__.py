"""What only stored models and checkpoints of format 1 need."""
