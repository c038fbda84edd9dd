"""Finds tools and calls them for a `Caller`: policy, results, resources and telemetry.

It knows nothing of agent runs or of inbound requests. No front can send a call but through `calls.call_tool`.
"""
