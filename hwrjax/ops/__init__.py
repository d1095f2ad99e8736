"""What all pure functions build on: semirings, shapes, and the layout of work for XLA."""
