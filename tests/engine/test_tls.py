"""TLS connections that share a thread."""

import asyncio
import socket

import pytest
from distributed import Security
from distributed.comm import CommClosedError, connect, listen

import dstoch.engine.cluster  # noqa: F401 - which mends them


def test_a_broken_pipe_leaves_the_other_connections_alone():
    async def echo(comm):
        await comm.write(await comm.read())
        await comm.close()

    async def talk():
        security = Security.temporary()
        async with listen("tls://127.0.0.1:0", echo, **security.get_listen_args("scheduler")) as listener:
            keys = security.get_connection_args("client")
            broken, sound = [await connect(listener.contact_address, **keys) for _ in range(2)]
            socket.socket.shutdown(broken.stream.socket, socket.SHUT_WR)  # beneath TLS, so that it goes on writing
            with pytest.raises(CommClosedError):  # noqa: PT012 - Dask may notice at either call
                await broken.write("lost")
                await broken.read()
            await sound.write("heard")
            reply = await sound.read()
            await sound.close()
            return reply

    assert asyncio.run(talk()) == "heard"
