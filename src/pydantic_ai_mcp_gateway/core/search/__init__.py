"""One caller's search over their tool lists."""
