// A small DCS with Float tags: node dcs.js PORT
// Two coupled first-order lags, which take one step each time the controller finishes a cycle.
const { OPCUAServer, DataType, MessageSecurityMode, SecurityPolicy, StatusCodes } = require("node-opcua");

const GAIN = [[2.0, -0.5], [1.0, 1.5]];
const POLE = Math.exp(-1 / 5);
const REMOTE = 16;

async function main() {
  const server = new OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(process.argv[2]),
    securityModes: [MessageSecurityMode.None],
    securityPolicies: [SecurityPolicy.None],
    serverCapabilities: { operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 1 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:example:dcs");

  function tag(name, dataType, value, written) {
    const variable = namespace.addVariable({
      organizedBy: space.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType,
      accessLevel: written ? "CurrentRead | CurrentWrite" : "CurrentRead",
    });
    const set = (next) => variable.setValueFromSource({ dataType, value: next }, StatusCodes.Good);
    set(value);
    variable.on("value_changed", (data) => written?.(data.value.value));
    return { set, get: () => variable.readValue().value.value };
  }

  const u = [0, 1].map((j) => tag(`FC${j}.SP`, DataType.Float, 50, () => {}));
  [0, 1].forEach((j) => tag(`FC${j}.MODE`, DataType.Byte, REMOTE));
  const y = [0, 1].map((i) => tag(`TI${i}.PV`, DataType.Float, 100));
  const heartbeat = tag("HEARTBEAT", DataType.UInt16, 0, () => {});
  const trigger = tag("TRIGGER", DataType.UInt32, 1);
  const x = [0, 0];
  tag("DONE", DataType.UInt32, 0, (done) => {
    if (done !== trigger.get()) return;
    GAIN.forEach((row, i) => {
      x[i] = POLE * x[i] + (1 - POLE) * row.reduce((sum, gain, j) => sum + gain * (u[j].get() - 50), 0);
      y[i].set(Math.fround(100 + x[i]));
    });
    const [inputs, outputs] = [u, y].map((tags) => tags.map((each) => each.get()));
    console.log(JSON.stringify({ cycle: done, u: inputs, y: outputs, heartbeat: heartbeat.get() }));
    trigger.set(done + 1);
  });

  await server.start();
  console.log("listening");
}

main();
