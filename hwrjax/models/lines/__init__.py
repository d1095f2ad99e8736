"""The default model and the fast one: networks that read a line into CTC frames."""
