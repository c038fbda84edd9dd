"""`python -m pydantic_ai_mcp_gateway`."""

from .cli import main

main()
