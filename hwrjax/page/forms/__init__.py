"""Lay a page on its form, and cut out what is written in each box."""
