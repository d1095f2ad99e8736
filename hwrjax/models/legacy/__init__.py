"""What only stored models of format 1 need."""
