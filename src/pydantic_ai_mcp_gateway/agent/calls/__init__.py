"""Tool calls by a model, by the application and by the page of an MCP App."""
