"""From filled forms to records."""
