"""What can have been written, beyond one entry of a list: patterns and running text."""
