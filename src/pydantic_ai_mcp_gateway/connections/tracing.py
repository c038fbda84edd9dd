"""OpenTelemetry spans, in the semantic conventions for MCP."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from contextlib import AbstractContextManager, contextmanager
from urllib.parse import urlsplit

from opentelemetry.trace import INVALID_SPAN, NoOpTracer, Span, SpanKind, StatusCode
from opentelemetry.util.types import AttributeValue

from ..caller import Caller
from ..errors import GatewayError, UpstreamError
from ..identity import Route


@contextmanager
def span(
    caller: Caller, name: str, attributes: Mapping[str, AttributeValue], kind: SpanKind = SpanKind.INTERNAL
) -> Generator[Span]:
    """A span under the current one. Of a failure it records the kind alone, as the text may quote arguments."""
    if isinstance(caller.tracer, NoOpTracer):
        yield INVALID_SPAN
        return
    with caller.tracer.start_as_current_span(
        name, kind=kind, attributes=attributes, record_exception=False, set_status_on_exception=False
    ) as current:
        try:
            yield current
        except Exception as exc:
            current.set_attribute('error.type', exc.code if isinstance(exc, GatewayError) else type(exc).__name__)
            summary = exc.summary if caller.trace_content and isinstance(exc, UpstreamError) else None
            current.set_status(StatusCode.ERROR, summary)
            raise


def upstream_span(route: Route, method: str, target: str | None = None) -> AbstractContextManager[Span]:
    """The span of one MCP operation, with its retries."""
    attributes: dict[str, AttributeValue] = {'mcp.method.name': method, 'mcp_gateway.upstream': route.name}
    if route.endpoint.is_http:
        url = urlsplit(route.endpoint.url)
        attributes['network.transport'] = 'tcp'
        attributes['server.address'] = url.hostname or ''
        attributes['server.port'] = url.port or (443 if url.scheme == 'https' else 80)
    elif route.endpoint.kind == 'stdio':
        attributes['network.transport'] = 'pipe'
    return span(route.caller, method if target is None else f'{method} {target}', attributes, SpanKind.CLIENT)
