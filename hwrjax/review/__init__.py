"""The page on which a person corrects readings, and what comes back from it."""
