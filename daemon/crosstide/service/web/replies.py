"""Replies, and how each kind of failure becomes one. Every failure is `{"detail": sentence}`."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, TypeAdapter
from starlette.exceptions import HTTPException

from crosstide.errors import CrosstideError, InputError
from crosstide.output import json_text
from crosstide.secrets import redact
from crosstide.service.control import UnknownEventError

_MOST_FAULTS, _MOST_NAME_CHARACTERS = 5, 40
_PLAIN_FAULTS = {
    "extra_forbidden": "unknown field",
    "missing": "this is required",
    "float_type": "give a number, without quotes",
    "model_attributes_type": "give a JSON object",
}
_MEANINGS = {
    401: "The bearer token is missing or wrong.",
    403: "Writes are off, because the daemon has no token.",
    404: "There is no such thing, or none yet.",
    413: "The body is too large.",
    421: "The `Host` header gives a name that `daemon.allowed_hosts` does not list.",
    422: "A parameter or the body is not valid.",
    503: "The store cannot be used, or the daemon is not well.",
}


class Failure(BaseModel):
    detail: str


_SCHEMAS = "#/components/schemas/{model}"
_replies: dict[str, type] = {}


def answers(
    model: type | None, *failures: int, status: int = 200
) -> dict[int | str, dict[str, Any]]:
    """Return the OpenAPI description of a route's reply and of the failures that it may give.

    Models are only named in it, and are remembered for `reply_schemas`. Given one, FastAPI would
    build a validator for each route, which slows every start and is never used, since routes reply
    with finished bytes.
    """

    def content(reply: type) -> dict[str, Any]:
        _replies[reply.__name__] = reply
        return {"application/json": {"schema": {"$ref": _SCHEMAS.format(model=reply.__name__)}}}

    return {
        **({status: {"content": content(model)}} if model else {}),
        **{
            code: {"description": _MEANINGS[code], "content": content(Failure)} for code in failures
        },
    }


def reply_schemas() -> dict[str, Any]:
    """Return the JSON schemas of the replies that `answers` has named, and of the types in them."""
    _, found = TypeAdapter.json_schemas(
        [(name, "serialization", TypeAdapter(reply)) for name, reply in _replies.items()],
        ref_template=_SCHEMAS,
    )
    return dict(jsonable_encoder(found["$defs"], exclude_none=True))


def json_reply(document: Any, status: int = 200) -> Response:
    """Return a JSON reply with the same bytes that a published file would have."""
    return Response(json_text(document), status, media_type="application/json")


def failure(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """Return an error reply with this sentence as its `detail`, with any secret removed."""
    body = json.dumps({"detail": redact(detail)}) + "\n"
    return Response(body, status, headers, media_type="application/json")


def status_of(error: CrosstideError) -> int:
    if isinstance(error, UnknownEventError):
        return 404
    return 422 if isinstance(error, InputError) else 503


def explain_failures(app: FastAPI) -> None:
    """Have the app answer every kind of exception with a status and one plain sentence."""

    @app.exception_handler(CrosstideError)
    async def ours(_: Request, error: CrosstideError) -> Response:
        return failure(status_of(error), str(error))

    @app.exception_handler(HTTPException)
    async def http(_: Request, error: HTTPException) -> Response:
        return failure(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return failure(422, "; ".join(map(_describe, error.errors()[:_MOST_FAULTS])))

    @app.exception_handler(Exception)
    async def unexpected(_: Request, error: Exception) -> Response:
        return failure(500, "internal error; the daemon's log has the details")


def _describe(fault: Mapping[str, Any]) -> str:
    """Return a sentence for one fault in a request. It quotes no value, as that may be a secret."""
    if fault["type"] == "json_invalid":
        return f"body: not JSON ({fault['ctx']['error']} at character {fault['loc'][-1]})"
    message = _PLAIN_FAULTS.get(fault["type"]) or fault["msg"].removeprefix("Value error, ")
    place = fault["loc"]
    # A bad key of an object is placed as (..., field, key, "[key]").
    name = str(place[-3] if place[-1] == "[key]" and len(place) > 3 else place[-1])
    name = name[:_MOST_NAME_CHARACTERS]
    return f"{name}: {message.replace('Input should', 'must')}"
