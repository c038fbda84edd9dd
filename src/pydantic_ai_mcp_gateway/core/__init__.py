"""Finds tools and calls them for a `Caller`: policy, results, resources and telemetry.

Its users are the *fronts*: the agent's toolset, the served gateway and the command line. It knows nothing of agent runs
or of inbound requests. A front makes an `Access` for its caller, and asks the `Gateway` for what concerns no caller.
"""
