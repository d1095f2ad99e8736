"""From a page's pixels to its lines in reading order."""
