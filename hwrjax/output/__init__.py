"""Results as text, JSON, CSV, XML, pages to review and figures."""
