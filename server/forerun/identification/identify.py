"""From samples to a model, with the evidence for it."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from forerun.errors import InputError
from forerun.identification import excitation, uncertainty
from forerun.identification.data import Samples
from forerun.identification.output import OutputFitter
from forerun.identification.request import Request
from forerun.identification.results import Identification, OutputResult
from forerun.identification.signals import Inputs, prepare_inputs, prepare_output
from forerun.model import Model

# Threads help only with long arrays, on which numpy and scipy let go of the interpreter's lock.
_ROWS_FOR_THREADS = 10_000
_MOST_THREADS = 4


def identify(samples: Samples, request: Request, on_output: Callable[[], object] = lambda: None) -> Identification:
    """Calls `on_output` as each output is finished."""
    notes = list(samples.notes)
    inputs = prepare_inputs(samples, request, notes)
    if not inputs.moving:
        raise InputError(f"None of the inputs ({', '.join(request.inputs)}) moved. Give data from a step test.")
    fitters = [
        OutputFitter(samples, request, inputs, prepare_output(samples, request, name, inputs.usable, notes))
        for name in request.outputs
    ]
    outputs = {}
    threads = min(os.cpu_count() or 1, _MOST_THREADS) if len(samples.time) >= _ROWS_FOR_THREADS else 1
    with ThreadPoolExecutor(threads) as pool:
        for name, result in zip(request.outputs, pool.map(OutputFitter.run, fitters), strict=True):
            outputs[name] = result
            on_output()

    model = _model(samples, request, inputs, outputs)
    warnings = [*excitation.warnings(inputs, request.inputs), *uncertainty.doubtful_directions(model, outputs)]
    acting = {input_ for _, input_ in model.responses}
    warnings += [
        f"{name} has no effect that can be told from zero. If it should have, step it further."
        for name in (request.inputs[j] for j in inputs.moving)
        if acting and name not in acting
    ]
    for fitter in fitters:
        notes += fitter.notes
        warnings += fitter.warnings
    return Identification(samples, model, outputs, warnings, notes)


def _model(samples: Samples, request: Request, inputs: Inputs, outputs: Mapping[str, OutputResult]) -> Model:
    estimates = {(y, u): estimate for y, result in outputs.items() for u, estimate in result.estimates.items()}
    means = inputs.origin + inputs.scale * inputs.u[:, inputs.usable].mean(axis=1)
    levels = dict(zip(request.inputs, means, strict=True)) | {name: result.level for name, result in outputs.items()}
    levels |= {name: transform.inverse(levels[name]) for name, transform in request.transforms.items()}
    model = Model(
        tuple(request.inputs),
        tuple(request.outputs),
        samples.time_unit,
        {pair: estimate.response for pair, estimate in estimates.items() if estimate.response},
        request.transforms,
        {name: float(f"{level:.7g}") for name, level in levels.items()},
        {name: unit for name, unit in samples.units.items() if name in levels},
    )
    return replace(model, alternatives=uncertainty.alternatives(model, outputs))
