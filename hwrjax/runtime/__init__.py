"""How programs run: compiled once, on threads, over devices."""
