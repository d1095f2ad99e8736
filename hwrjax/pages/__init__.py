"""Whole pages: reading them, aligning their text, and the folder of results."""
