"""`forerun run` as a real process, with its operators' server on a free port.

async with simulated_dcs(...) as dcs, running_server("wood-berry", tmp_path, dcs.overrides) as server:
    await server.enter("cv.xd.setpoint", 96.2)
    await server.shows("mode", Mode.CONTROL)
    server.events("alarm raised")
"""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager, suppress

import psutil
from asyncua import Client, ua

from forerun.config import load_config
from tests.support.basics import FORERUN, free_port, until
from tests.support.dcs import set_arguments


class Server:
    def __init__(self, folder, scratch, overrides, speed, env, program):
        self.overrides = {"operator.endpoint": f"opc.tcp://127.0.0.1:{free_port()}", **overrides}
        self.endpoint = self.overrides["operator.endpoint"]
        self.name = load_config(folder, self.overrides).settings.name
        self.state, self.log = scratch / "state", scratch / "server.log"
        options = ["--state", self.state, "--speed", speed, *set_arguments(self.overrides)]
        self.command = [str(part) for part in (*program, "run", folder, *options)]
        self._env = env
        self.process = self._client = None

    async def start(self):
        """Also restarts it, with the same state folder and an empty log."""
        with self.log.open("w") as log:
            self.process = psutil.Popen(self.command, stdout=log, stderr=subprocess.STDOUT, env=self._env)
        await until(lambda: '"started"' in self.log.read_text() or self.process.poll() is not None, 120)
        assert self.process.poll() is None, self.log.read_text()

    async def stop(self):
        """Asks it to stop, and returns its exit status."""
        await self._hang_up()
        self.process.terminate()
        return await asyncio.to_thread(self.process.wait, 60)

    async def kill(self):
        if self.process and self.process.poll() is None:
            self.process.kill()
            self.process.wait()
        await self._hang_up()

    def events(self, event=None):
        """The log's lines since the last start. Any that is not JSON fails the test."""
        lines = [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        return [line for line in lines if event in (None, line["event"])]

    async def node(self, key):
        if self._client is None:
            client = Client(self.endpoint, timeout=60, watchdog_intervall=60)
            client.session_timeout = 600_000
            await client.connect()
            self._client, self._namespace = client, await client.get_namespace_index("urn:forerun")
        return self._client.get_node(ua.NodeId(f"{self.name}.{key}", self._namespace))

    async def data(self, key):
        """The value with its status and timestamps."""
        return await (await self.node(key)).read_data_value(raise_on_bad_status=False)

    async def get(self, key):
        return (await self.data(key)).Value.Value

    async def shows(self, key, wanted):
        """Waits for a value, or for one of which the function `wanted` approves, and returns it."""
        seen = []

        async def there():
            seen[:] = [await self.get(key)]
            return wanted(seen[0]) if callable(wanted) else seen[0] == wanted

        try:
            await until(there)
        except BaseException as error:
            error.add_note(f"{key} is {seen}, not {wanted}. The log ends:\n{self.log.read_text()[-3000:]}")
            raise
        return seen[0]

    async def enter(self, key, value):
        """As the anonymous client. A mode goes by its number."""
        node = await self.node(key)
        type_ = await node.read_data_type_as_variant_type()
        await node.write_value(ua.DataValue(ua.Variant(int(value) if key == "mode_request" else value, type_)))

    async def _hang_up(self):
        client, self._client = self._client, None
        if client:
            with suppress(OSError, ua.UaError):
                await asyncio.wait_for(client.disconnect(), 2)


@asynccontextmanager
async def running_server(folder, scratch, overrides, *, speed=1, env=None, program=FORERUN):
    server = Server(folder, scratch, overrides, speed, env, program)
    try:
        await server.start()
        yield server
    finally:
        await server.kill()
