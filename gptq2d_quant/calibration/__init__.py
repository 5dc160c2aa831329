"""From sources of text to windows of tokens."""
