"""`find`: the lines that may hold a query."""
