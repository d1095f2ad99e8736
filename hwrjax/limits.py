"""Sizes beyond which input is refused at once. docs/formats.md lists them."""

from hwrjax.errors import HwrjaxError

MAX_PIXELS = 80_000_000
MAX_PAGES = 10_000
MAX_LINES = 5000
MAX_FRAMES = 4096
MAX_ENTRY_LENGTH = 500
MAX_ENTRIES = 10_000_000
MAX_LIST_BYTES = 400_000_000
MAX_WORKBOOK_BYTES = 500_000_000
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_CELLS = 30_000_000
MAX_CAUSAL_BYTES = 4_000_000_000
MAX_NETWORK_BYTES = 2_000_000_000
MAX_NGRAMS = 20_000_000
MAX_ORDER = 6
MAX_TEXT_WORDS = 5_000_000
MAX_TEXT_BYTES = 100_000_000
MAX_EDITION_BYTES = 10_000_000
MAX_FORM_BYTES = 2_000_000
MAX_UPLOAD_BYTES = 1_000_000_000
MAX_FORM_PAGES = 50
MAX_FIELDS = 5000
MAX_CELLS = 50_000
MAX_TOP = 1000
MAX_SHARDS = 1024
DEFAULT_TOP = 3


def check_top(top: int) -> None:
    """Refuse a length of list that makes no sense."""
    if not 1 <= top <= MAX_TOP:
        raise HwrjaxError(f"top is {top}. Give a number from 1 to {MAX_TOP}.")
