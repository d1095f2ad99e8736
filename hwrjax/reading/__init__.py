"""Words and lines, from files to results."""
