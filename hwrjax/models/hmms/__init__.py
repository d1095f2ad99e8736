"""The papers' models, whose first level is a table of spans."""
