"""`Agent`, with its checked episodes, what it finds out on the way, and its file."""
