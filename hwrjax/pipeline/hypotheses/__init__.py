"""From a search's candidates back to the user's entries, words and pixels."""
