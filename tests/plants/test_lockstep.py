"""Two processes over OPC UA give the very run that the simulator computes."""

import tomlkit

from forerun.config import load_config
from forerun.simulation import simulate
from tests.support.dcs import simulated_dcs
from tests.support.server import running_server

CYCLES = 120
ENTRIES = {30: {"cv.xb.setpoint": 1.5}, 90: {"mv.reflux.high": 1.9}}
SCENARIO = {
    "duration": CYCLES,
    "initial": {"reflux": 1.95, "steam": 1.71, "feed": 2.45, "xd": 96.0, "xb": 0.5},
    "gain_factor": 1.1,
    "noise": {"xd": 0.01, "xb": 0.01},
    "clamps": {"steam": [1.6, 1.8]},
    "event": [
        {"time": 5, "plant": {"feed": 2.8}, "ramp": 4},
        {"time": 45, "fault": {"xd": "bad"}},
        {"time": 55, "fault": {"xd": "clear", "reflux": "manual"}},
        {"time": 65, "fault": {"reflux": "clear"}, "plant": {"feed": 2.45}},
        *({"time": time, "set": entries} for time, entries in ENTRIES.items()),
    ],
}


async def test_in_lockstep_the_run_over_opc_ua_equals_the_offline_simulation(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(tomlkit.dumps({"format": 1, **SCENARIO}))
    windup = {"mv.steam.tags.windup": "ns=2;i=7"}
    async with (
        simulated_dcs("wood-berry", tmp_path, scenario=scenario, lockstep=True, pause_at=0, overrides=windup) as dcs,
        running_server("wood-berry", tmp_path, dcs.overrides) as server,
    ):
        for cycle, entries in ENTRIES.items():
            await dcs.run_to(cycle)
            for key, value in entries.items():
                await server.enter(key, value)
        await dcs.run_to(CYCLES)

    offline = simulate(load_config("wood-berry"), scenario)
    assert "wound_low" in set(offline["mv.steam.status"])
    for name in ("reflux", "steam"):
        written = {write["cycle"] - 1: write["value"] for write in dcs.writes(name)}
        in_service = [k for k, status in enumerate(offline[f"mv.{name}.status"]) if status != "manual"]
        assert len(in_service) == (110 if name == "reflux" else 120)
        assert written == {k: offline[f"mv.{name}.value"][k] for k in in_service}
