"""Sizes beyond which input is refused at once. docs/formats.md lists them."""

MAX_PIXELS = 80_000_000
MAX_PAGES = 10_000
MAX_LINES = 5000
MAX_FRAMES = 4096
MAX_ENTRY_LENGTH = 500
MAX_ENTRIES = 10_000_000
MAX_TOP = 1000
MAX_SHARDS = 1024
