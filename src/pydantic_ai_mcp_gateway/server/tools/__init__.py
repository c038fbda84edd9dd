"""The served tools: the gateway's own, and the upstreams' under their own names."""
