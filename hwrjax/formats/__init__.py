"""Users' and other tools' files."""
