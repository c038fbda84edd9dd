"""Fills in the defaults of a form that a server has put to a user, as the specification asks of a client."""

from __future__ import annotations

from typing import Any, cast

from mcp import types


def with_optional_defaults(form: types.ElicitRequestFormParams) -> types.ElicitRequestFormParams:
    """The form with no field required that has a default. FastMCP refuses an answer that lacks a required field."""
    schema, defaults = form.requested_schema, _defaults(form)
    required: object = schema.get('required')
    if not (defaults and isinstance(required, list)):
        return form
    still_required = [name for name in cast(list[Any], required) if not (isinstance(name, str) and name in defaults)]
    return form.model_copy(update={'requested_schema': {**schema, 'required': still_required}})


def with_defaults(form: types.ElicitRequestFormParams, answer: types.ElicitResult) -> types.ElicitResult:
    """An accepted answer with the default of each field that it leaves out. Any other answer is unchanged."""
    if answer.action != 'accept' or not (defaults := _defaults(form)):
        return answer
    given = answer.content or {}
    missing = {name: value for name, value in defaults.items() if name not in given}
    return answer.model_copy(update={'content': {**given, **missing}})


def _defaults(form: types.ElicitRequestFormParams) -> dict[str, Any]:
    """By field, the defaults that are of a type which an answer can hold."""
    fields: object = form.requested_schema.get('properties')
    defaults: dict[str, Any] = {}
    for name, field in cast(dict[str, Any], fields).items() if isinstance(fields, dict) else ():
        match field:
            case {'default': str() | int() | float() as value}:
                defaults[name] = value
            case {'default': [*choices]} if all(isinstance(choice, str) for choice in choices):
                defaults[name] = choices
            case _:
                pass
    return defaults
