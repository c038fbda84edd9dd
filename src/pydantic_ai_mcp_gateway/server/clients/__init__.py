"""Who is behind a request, and how that client is asked or told something."""
