// An operator's client of the Wood-Berry controller: node operator.js ENDPOINT
// It prints what it found as one line of JSON.
const { OPCUAClient, AttributeIds, DataType, NodeClass, TimestampsToReturn } = require("node-opcua");

async function variablesUnder(session, nodeId) {
  const browse = { nodeId, referenceTypeId: "HierarchicalReferences", includeSubtypes: true, resultMask: 63 };
  const found = {};
  for (const reference of (await session.browse(browse)).references) {
    if (reference.nodeId.namespace === 0) continue;
    if (reference.nodeClass === NodeClass.Variable) found[reference.nodeId.value] = reference.nodeId;
    else Object.assign(found, await variablesUnder(session, reference.nodeId));
  }
  return found;
}

async function visit(session) {
  const variables = await variablesUnder(session, "ObjectsFolder");
  const node = (key) => variables[`wood-berry.${key}`];
  const read = (nodeId) => session.read({ nodeId, attributeId: AttributeIds.Value });
  const write = async (key, dataType, value) =>
    (await session.write({ nodeId: node(key), attributeId: AttributeIds.Value, value: { value: { dataType, value } } }))
      .name;
  const property = async (key, name) => {
    const { references } = await session.browse(node(key));
    return (await read(references.find((each) => each.browseName.name === name).nodeId)).value.value;
  };

  const writes = {
    nan: await write("cv.xb.setpoint", DataType.Double, NaN),
    text: await write("cv.xb.setpoint", DataType.String, "1"),
    crossed: await write("mv.reflux.low", DataType.Double, 3),
    computed: await write("cv.xb.value", DataType.Double, 1),
  };
  const untouched = (await read(node("cv.xb.setpoint"))).value.value;

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const item = await subscription.monitor(
    { nodeId: node("cv.xb.value"), attributeId: AttributeIds.Value },
    { samplingInterval: 0, queueSize: 100 },
    TimestampsToReturn.Both,
  );
  const notified = [];
  const arrived = new Promise((resolve) =>
    item.on("changed", ({ value }) => {
      notified.push(value.value);
      if (Math.abs(value.value - 1.0) < 0.05) resolve();
    }),
  );
  writes.good = await write("cv.xb.setpoint", DataType.Double, 1.0);
  await arrived;
  await subscription.terminate();

  const everything = await session.read(Object.values(variables).map((nodeId) => ({ nodeId })));
  const reading = await read(node("cv.xd.value"));
  const range = await property("mv.reflux.value", "EURange");
  return {
    namespace: (await session.readNamespaceArray())[node("cycle").namespace],
    statuses: Object.fromEntries(Object.keys(variables).map((id, k) => [id, everything[k].statusCode.name])),
    xd: { value: reading.value.value, time: reading.sourceTimestamp },
    unit: (await property("cv.xd.value", "EngineeringUnits")).displayName.text,
    range: [range.low, range.high],
    modes: (await property("mode", "EnumStrings")).map((each) => each.text),
    mode: (await read(node("mode"))).value.value,
    prediction: Array.from((await read(node("cv.xb.prediction"))).value.value),
    writes,
    untouched,
    notified,
  };
}

OPCUAClient.create({ endpointMustExist: false, connectionStrategy: { maxRetry: 0 } })
  .withSessionAsync(process.argv[2], visit)
  .then((found) => console.log(JSON.stringify(found)));
