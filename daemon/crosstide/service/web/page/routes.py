"""The page, its assets, and signing in to read it."""

import hashlib
import re
from importlib.resources import files
from typing import Any

import jinja2
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from crosstide import __version__
from crosstide.errors import CrosstideError, InputError
from crosstide.inputs.required import is_synthetic
from crosstide.secrets import redact
from crosstide.service.core import Service
from crosstide.service.web import guard, phrases
from crosstide.service.web.page import formats
from crosstide.service.web.page.view import overview
from crosstide.service.web.replies import status_of
from crosstide.service.web.wiring import Running, parse_day, today

_MEDIA_TYPES = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}
_ASSETS = {name: (files(__package__) / "static" / name).read_bytes() for name in _MEDIA_TYPES}
# An open page reloads when this changes, so that an upgrade reaches the wall.
_ASSETS_DIGEST = hashlib.sha256(b"".join(_ASSETS.values())).hexdigest()[:12]
# The longest that browsers allow. Each visit renews it.
_COOKIE_S = 400 * 86_400

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)
_templates.filters.update(
    number=formats.number,
    euros=formats.euros,
    percent=formats.percent,
    day_name=formats.day_name,
    direction=phrases.direction,
    event_phrase=phrases.event_phrase,
)
for _name in _templates.list_templates():  # now, and not in a request that shares a busy solver
    _templates.get_template(_name)
router = APIRouter(include_in_schema=False)


@router.get("/")
def page(service: Running, request: Request, day: str = "", revision: str = "") -> Response:
    if not guard.may_read(service, request):
        return HTMLResponse(_render("sign_in.html"), 401, guard.CHALLENGE)
    try:
        with service.store.snapshot():
            reply = HTMLResponse(_overview(service, day, revision))
    except CrosstideError as error:
        return _trouble(status_of(error), str(error))
    except HTTPException as error:
        return _trouble(error.status_code, error.detail)
    has_signed_in = service.config.daemon.protect_reads and "authorization" not in request.headers
    return _with_cookie(service, reply) if has_signed_in else reply


@router.post("/sign-in")
async def sign_in(service: Running) -> Response:
    """Give the browser its reading cookie. The guard has checked the token, as for any POST."""
    return _with_cookie(service, Response(status_code=204))


@router.get("/static/{name}")
async def asset(name: str) -> Response:
    if name not in _ASSETS:
        raise HTTPException(404)
    return Response(_ASSETS[name], media_type=_MEDIA_TYPES[name])


def _overview(service: Service, day: str, revision: str) -> str:
    if revision and not (day and re.fullmatch(r"[1-9][0-9]{0,8}", revision)):
        raise InputError("revision: give a whole number from 1, together with a day")
    chosen = parse_day(service, day) if day else None
    config, battery = service.config, service.config.battery
    return _render(
        "overview.html",
        **overview(service, chosen, int(revision) if revision else None),
        now_s=service.clock(),
        clock=formats.LocalClock(config.zone, today(service)),
        battery=battery,
        synthetic=is_synthetic(config),
        mw=formats.sized(max(battery.charge_mw, battery.discharge_mw)),
        mwh=formats.sized(battery.capacity_mwh),
    )


def _trouble(status: int, detail: str) -> Response:
    """Return a page that shows this error, with this status."""
    return HTMLResponse(_render("trouble.html", code=status, detail=redact(detail)), status)


def _render(template: str, **context: Any) -> str:
    return _templates.get_template(template).render(
        version=__version__, assets=_ASSETS_DIGEST, **context
    )


def _with_cookie(service: Service, reply: Response) -> Response:
    if token := service.api_token:
        reply.set_cookie(*guard.reading_cookie(token), max_age=_COOKIE_S, httponly=True)
    return reply
