"""Filled forms, from the form file to the spreadsheet."""
