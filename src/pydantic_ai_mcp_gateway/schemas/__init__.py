"""Repairs the schemas that servers send, and the arguments that models send for them."""
