"""Spreadsheets of records, and the page on which a form is drawn."""
