"""How a route reaches the daemon."""

from typing import Annotated

from fastapi import Depends, Request

from crosstide.service.core import Service


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Daemon = Annotated[Service, Depends(_service)]
