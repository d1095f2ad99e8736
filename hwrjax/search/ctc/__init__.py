"""The second level on CTC frames."""
