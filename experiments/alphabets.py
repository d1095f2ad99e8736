"""The alphabet that the default model starts with."""

import string

_ACCENTED = "àáâãäåæçèéêëìíîïðñòóôõöøùúûüýþÿāăąćċčďđēėęěğġģħīįķĺļľłńņňőœŕřśşšťūůűųŵŷźżžșț"
_SIGNS = "!\"#$%&'()*+,-./:;<=>?@[\\]_{|}~¡¿«»°§£€"

LATIN = " " + string.digits + string.ascii_letters + _SIGNS + _ACCENTED + _ACCENTED.upper() + "ßıİ"
"""Digits, punctuation, and the letters of Europe's Latin alphabets."""
