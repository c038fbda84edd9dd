"""The exception tree.

A message names its cause and never holds a credential, so it is safe to show to a model or write to a log.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from pydantic_ai.exceptions import UserError


class GatewayError(Exception):
    """The base of every error that this package raises."""

    code: ClassVar[str] = 'gateway_error'
    """A stable name for the kind of error. The served gateway sends it to its clients."""


class ConfigurationError(GatewayError, UserError, ValueError):
    """An option, a configuration file or a lock file is wrong, or one of the application's own functions failed.

    Trying again does not help. The message names what to change.
    """

    code = 'configuration_error'


class CredentialsError(ConfigurationError):
    """Headers, auth or environment could not be resolved or applied, so no request was sent."""

    code = 'credentials_error'


class InvalidRequestError(GatewayError):
    """A client of the served gateway asked for something that makes no sense."""

    code = 'invalid_request'


class NotFoundError(GatewayError):
    """This caller has no such tool, upstream, resource or prompt. What policy hides is reported in the same way."""

    code = 'not_found'

    suggestions: Sequence[str]
    """Names that the caller may have meant."""

    def __init__(self, message: str, suggestions: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.suggestions = suggestions


class NotApprovedError(GatewayError):
    """A call needs approval and did not get it, so it has not run."""

    code = 'not_approved'


class UpstreamError(GatewayError):
    """An upstream answered with a protocol error. Also the base of every other failure to get its answer.

    Check `may_have_run` before you repeat a call that writes.
    """

    code = 'upstream_error'

    upstream: str
    """The upstream's name."""

    reason: str
    """What happened, in a few words that are safe to show to a model."""

    detail: str | None
    """More information, such as the end of a server's stderr. It is for the application, and no model sees it."""

    may_have_run: bool = False
    """Whether the upstream may have carried the request out although no answer came."""

    def __init__(self, upstream: str, reason: str, detail: str | None = None) -> None:
        super().__init__(upstream, reason, detail)
        self.upstream, self.reason, self.detail = upstream, reason, detail

    @property
    def summary(self) -> str:
        """The message for a model: the reason and what it means for the request, without `detail`."""
        summary = f'Upstream {self.upstream!r} {self.reason.rstrip(".")}.'
        if self.may_have_run:
            return f'{summary} The outcome is unknown: the call may have run, so check before you repeat it.'
        return summary

    def __str__(self) -> str:
        return f'{self.summary}\n{self.detail}' if self.detail else self.summary


class UpstreamUnavailableError(UpstreamError):
    """An upstream could not be reached or started, or its connection broke."""

    code = 'upstream_unavailable'


class UpstreamTimeoutError(UpstreamUnavailableError):
    """An upstream did not answer within its `timeout` or `connect_timeout`."""

    code = 'upstream_timeout'


class UpstreamStatusError(UpstreamError):
    """An upstream answered with an HTTP error status."""

    code = 'upstream_status'

    status_code: int = 0
    """The HTTP status."""

    retry_after: float | None = None
    """The seconds that the upstream's `Retry-After` header asked for."""


class UnresolvedError(UpstreamError, CredentialsError):
    """One of an upstream's own functions has failed for this user, who has lost that upstream and no other."""

    code = CredentialsError.code

    def __init__(self, upstream: str, reason: str, detail: str | None = None) -> None:
        Exception.__init__(self, upstream, reason, detail)  # `UserError` takes only a message.
        self.upstream, self.reason, self.detail = upstream, reason, detail
        self.message = str(self)


class LimitExceededError(UpstreamError):
    """A request went past one of the gateway's `Limits`, which the message names."""

    code = 'limit_exceeded'


class SignInRequiredError(UpstreamStatusError):
    """This user must sign in to an upstream, or grant it more scopes.

    Send them to the URL from `GatewayToolset.start_sign_in`. The upstream is not down, and other users are not
    affected.
    """

    code = 'sign_in_required'

    scopes: Sequence[str] = ()
    """The scopes that the user's token lacks. The next sign-in asks for them."""
