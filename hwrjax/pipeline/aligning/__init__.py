"""Lay the existing text of pages on their lines."""
