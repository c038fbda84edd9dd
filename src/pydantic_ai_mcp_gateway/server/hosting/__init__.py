"""The served gateway as a process and as a web application."""
