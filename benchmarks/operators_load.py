"""What subscribed, encrypted clients cost the controller. Run from the checkout: python -m benchmarks.operators_load

The simulated DCS, the controller and the clients are three processes. Each client subscribes to every value.
"""

import asyncio
import statistics
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import tomlkit
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from forerun.config import load_config
from forerun.control.catalogue import catalogue
from forerun.service.certificates import DER, Credentials
from forerun.service.logs import quieten_asyncua
from forerun.simulation import default_scenario
from tests.support.dcs import simulated_dcs
from tests.support.operators import client_identity
from tests.support.server import running_server

CLIENTS = 10
SECONDS = 20


def write_case(folder, mvs, cvs):
    """Each CV responds to three MVs. A sample is a minute."""
    random = np.random.default_rng(1)
    inputs, outputs = [f"u{n}" for n in range(mvs)], [f"y{n}" for n in range(cvs)]
    responses = {
        cv: {inputs[(n + k) % mvs]: {"gain": random.uniform(0.2, 1), "lags": [random.uniform(3, 12)]} for k in range(3)}
        for n, cv in enumerate(outputs)
    }
    common = {"format": 1, "time_unit": "min"}
    loop = {"low": -1.0, "high": 1.0, "max_move": 0.1}
    controller = common | {"name": "large", "sample_time": 1, "model": "model.toml", "start_mode": "control"}
    controller["dcs"] = {"endpoint": "opc.tcp://127.0.0.1:4841"}
    controller["mv"] = {mv: loop | {"tags": {"setpoint": f"nsu=urn:plant;s={mv}"}} for mv in inputs}
    controller["cv"] = {cv: {"low": -1.0, "high": 1.0, "tags": {"value": f"nsu=urn:plant;s={cv}"}} for cv in outputs}
    for cv in outputs[: mvs // 2]:
        controller["cv"][cv]["setpoint"] = 0.0
    folder.mkdir()
    model = common | {"inputs": inputs, "outputs": outputs, "response": responses}
    (folder / "model.toml").write_text(tomlkit.dumps(model))
    (folder / "controller.toml").write_text(tomlkit.dumps(controller))
    return folder


async def subscribe(stack, server, credentials, nodes, period):
    certificate, key = client_identity("panel")
    client = Client(server.endpoint, timeout=120, watchdog_intervall=600)
    await client.set_security(
        security_policies.SecurityPolicyBasic256Sha256,
        certificate.public_bytes(DER),
        uacrypto.CertProperties(key, "pem"),
        server_certificate=str(credentials.certificate_file),
    )
    await stack.enter_async_context(client)
    handler = SimpleNamespace(datachange_notification=lambda *_: None)
    subscription = await client.create_subscription(1000 * period, handler)
    for first in range(0, len(nodes), 5000):
        await subscription.subscribe_data_change([client.get_node(node) for node in nodes[first : first + 5000]])


async def watch(server, period):
    """Cycles missed since the start, the median cycle time in ms, and the controller's share of one core."""
    cpu, start = sum(server.process.cpu_times()[:2]), time.monotonic()
    times = []
    while time.monotonic() - start < SECONDS:
        await asyncio.sleep(period)
        times.append(await server.get("cycle_ms"))
    share = (sum(server.process.cpu_times()[:2]) - cpu) / (time.monotonic() - start)
    return await server.get("overruns"), statistics.median(times), share


async def measure(title, folder, period, clients, scratch):
    config = load_config(folder, overrides := {"operator.credentials": str(scratch / "credentials")})
    (credentials := Credentials(config)).create()
    noise = scratch / "noise.toml"  # so that every result changes in every cycle
    scenario = {"format": 1, "duration": 1e5, "initial": dict(default_scenario(config).initial)}
    noise.write_text(tomlkit.dumps(scenario | {"noise": dict.fromkeys(config.settings.cv, 0.001)}))
    nodes = [ua.NodeId(f"{config.settings.name}.{key}", 2) for key in catalogue(config.settings)]
    speed = config.settings.sample_seconds / period
    async with AsyncExitStack() as stack:
        dcs = await stack.enter_async_context(simulated_dcs(folder, scratch, speed=speed, scenario=noise))
        server = await stack.enter_async_context(
            running_server(folder, scratch, dcs.overrides | overrides, speed=speed)
        )
        start = sum(server.process.cpu_times()[:2])
        await server.shows("cycle", lambda cycle: cycle > 2)
        alone = await watch(server, period)
        for _ in range(clients):
            await subscribe(stack, server, credentials, nodes, period)
        busy = await watch(server, period)
    cells = [
        title,
        len(nodes),
        f"{start:.1f}",
        clients,
        f"{alone[0]} / {busy[0] - alone[0]}",
        f"{busy[1] / alone[1]:.2f}",
    ]
    print("| " + " | ".join(map(str, [*cells, f"{alone[2]:.0%} / {busy[2]:.0%}"])) + " |", flush=True)


def main():
    quieten_asyncua()
    print("| Controller | Values | CPU s to start | Clients | Cycles missed | Cycle time ratio | Share of a core |")
    print("|---|---|---|---|---|---|---|")
    for size, period, clients in ((None, 0.1, CLIENTS), ((20, 40), 1, CLIENTS), ((100, 200), 5, 1)):
        with tempfile.TemporaryDirectory() as scratch:
            folder = write_case(Path(scratch) / "case", *size) if size else "wood-berry"
            title = f"{f'{size[0]} x {size[1]}' if size else 'Wood-Berry'} at {period} s"
            asyncio.run(measure(title, folder, period, clients, Path(scratch)))
    print("\nPairs are without / with the clients, and the ratio is with over without.")


if __name__ == "__main__":
    main()
