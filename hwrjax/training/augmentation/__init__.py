"""The same writing in other hands and on other paper."""
