"""The log of what `watch` saw, in SQLite."""
