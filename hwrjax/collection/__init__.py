"""A folder of results as a whole: its pages, their search and export, and the application."""
