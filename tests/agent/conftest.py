from tests.support.temporal import durably, temporal  # noqa: F401
