"""What a gateway remembers between calls, and the store in which processes share it."""
