"""`decode`: another model's CTC output against a grammar."""
