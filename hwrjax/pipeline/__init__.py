"""The public calls that take files and give results: `read`, `decode`, `find` and `evaluate`."""
