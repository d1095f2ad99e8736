"""The first level: score every character against every stretch of the image."""
