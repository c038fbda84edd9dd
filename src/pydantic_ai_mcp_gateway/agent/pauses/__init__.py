"""Pausing a run for a person, and knowing on its resume what they agreed to."""
