"""Turns an upstream's result into what a model can be sent."""
