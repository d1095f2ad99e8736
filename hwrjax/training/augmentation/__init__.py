"""Other hands, other paper, and what is no answer."""
