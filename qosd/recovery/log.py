"""Recovery's lines in the log, which share one rate limit."""

from qosd.context import Context


def log(context: Context, message: str) -> None:
    context.log.record_rate_limited("recovery", f"recovery: {message}")
