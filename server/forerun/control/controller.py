"""The controller: a snapshot of the plant goes in, and a decision comes out."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from forerun.arrays import Array
from forerun.control.aims import Aims, ExternalAims
from forerun.control.checks import mismatches
from forerun.control.conditioning import Conditioner
from forerun.control.decision import Decision, Mode
from forerun.control.entries import check_entries
from forerun.control.follow import Follower, WindupMemory
from forerun.control.guard import Guard
from forerun.control.laws.choice import make_law
from forerun.control.laws.law import Plan
from forerun.control.memory import Stateful, pack, unpack
from forerun.control.modes import Modes
from forerun.control.moves import Course
from forerun.control.outcome import Cycle, blank_decision, decision_of
from forerun.control.predict import Observation, Observer
from forerun.control.settings import Settings
from forerun.control.setup import Setup
from forerun.control.snapshot import Snapshot
from forerun.control.steptest.stepper import Stepper
from forerun.control.structure import Structure, decide_structure
from forerun.control.targets import Optimiser, Targets
from forerun.errors import InputError
from forerun.model import Model
from forerun.solvers import SolveError


class Controller:
    """Knows no clock: each `step` is one sample after the last. Use it from one thread at a time."""

    def __init__(self, settings: Settings, model: Model) -> None:
        self._setup = setup = _checked_setup(settings, model, None)
        self._observer = Observer(setup)
        self._follower = Follower(len(setup.mv))
        self._windup = WindupMemory(len(setup.mv))
        self._modes = Modes(Mode[settings.start_mode.upper()])
        self._external = ExternalAims(setup)
        self._conditioner = Conditioner()
        self._optimiser = Optimiser(setup)
        self._course = Course(setup)
        self._law = make_law(setup)
        self._stepper = Stepper(setup)
        self._guard = Guard(len(setup.mv))
        self._last: Decision | None = None

    def step(self, snapshot: Snapshot) -> Decision:
        """One cycle (Seborg et al., section 20.4). The caller writes `writes`, and then beats if `heartbeat`."""
        setup, modes = self._setup, self._modes
        seen = self._observer.observe(snapshot)  # 1 acquire, 2 predict
        asked = modes.may_write(snapshot.permit)
        structure = decide_structure(setup, snapshot, seen, self._follower, self._windup, asked)  # 3
        starting = modes.decide(snapshot.permit, structure)
        aims = self._external.in_force(setup, snapshot.missed)
        conditioning = self._conditioner.examine(setup, structure, aims)  # 4
        if starting:
            self._optimiser.restart()
        targets = Targets.none(setup)
        if modes.mode in (Mode.PREDICT, Mode.CONTROL):
            targets = self._optimiser.find(setup, seen, structure, conditioning, aims, modes.mode.writes)  # 5
        plan, failure = self._plan(seen, structure, aims, targets, starting)  # 6
        writing = modes.mode.writes and not failure
        permitted = self._permit(seen, structure, plan, writing, failure)  # 7
        cycle = Cycle(seen, structure, aims, conditioning, targets, plan, permitted, failure)
        self._last = decision_of(setup, modes, cycle, writing)
        return self._last

    def _plan(
        self, seen: Observation, structure: Structure, aims: Aims, targets: Targets, starting: bool
    ) -> tuple[Plan, str]:
        """The plan, and why the cycle failed if it did. When in doubt, the plan is to hold."""
        setup, modes = self._setup, self._modes
        hold = Plan(seen.u[None, :], seen.prediction.free[1 : setup.P + 1])
        if modes.mode is Mode.OFF:
            return hold, ""
        problem = self._course.pose(setup, seen, structure, aims, targets, modes.mode.writes, starting)
        try:
            plan = (self._stepper if modes.mode is Mode.TEST else self._law).plan(problem)
            if not np.isfinite(plan.u).all():
                raise SolveError("the solution is not finite")
        except SolveError as error:
            failure = f"No moves could be computed: {error}."
            modes.fail(failure, setup.settings.control.max_failures)
            return replace(hold, failures=2), failure
        if plan.finished:
            modes.finish(plan.note)
        return plan, ""

    def _permit(self, seen: Observation, structure: Structure, plan: Plan, writing: bool, failure: str) -> Array:
        setup, u = self._setup, seen.mv.held
        if failure or self._modes.mode is Mode.OFF:
            return np.full(len(u), np.nan)
        # A move that is only rounding leaves the set point exactly as it was.
        moving = np.abs(plan.u[0] - seen.u) > 1e-11 * setup.reach
        wanted = np.where(moving, setup.mv.engineering(plan.u[0]), u)
        wanted = self._follower.probed(setup, u, np.where(structure.free, wanted, np.nan))
        if writing:
            wanted[~structure.handed_over] = np.nan
        permitted = self._guard.permit(setup.mv, u, wanted, structure, writing)
        if writing:
            self._follower.wrote(u, permitted)
        return permitted

    def fail(self, reason: str) -> Decision:
        """Counts a cycle that failed outside `step`: no snapshot came, or the decision was not written in time.

        No time passes. The next snapshot's `missed` says how much did.
        """
        modes, last = self._modes, self.last
        modes.fail(reason, self.settings.control.max_failures)
        self._follower.forget()
        self._last = replace(
            last,
            writes={},
            heartbeat=False,
            failure=reason,
            solver_failures=0,
            tripped=modes.tripped,
            mode=modes.mode,
            mode_request=modes.request,
            message=modes.message,
        )
        return self._last

    def enter(self, entries: Mapping[str, object]) -> None:
        """Takes entries by key, such as {"cv.xd.setpoint": 96.2}: all of them, or none and raises InputError."""
        setup = self._setup
        entered = check_entries(setup.settings, setup.source, entries)
        if entered.settings is not setup.settings:
            self._take(Setup(entered.settings, setup.source, setup))
        for key, value in entered.commands.items():
            if key == "mode_request":
                self._modes.ask(value)
                continue
            _, name, command = key.split(".")
            if command == "lab_age":
                self._observer.samples.age[setup.cv.index[name]] = value
            elif command == "lab_value":
                self._observer.samples.entered[setup.cv.index[name]] = value
            else:
                self._external.enter(name, value)

    def retune(self, settings: Settings, model: Model | None = None) -> None:
        """Goes on with other settings, or another model, without a bump. If it raises, nothing has changed."""
        old = self._setup
        setup = _checked_setup(settings, model or old.source, old)
        if setup.names != old.names:
            raise InputError("The MVs, CVs or DVs, or their order, have changed. That takes a restart.")
        if (settings.sample_time, settings.time_unit) != (old.settings.sample_time, old.settings.time_unit):
            raise InputError("sample_time or time_unit has changed. That takes a restart.")
        self._take(setup)

    def _take(self, setup: Setup) -> None:
        if setup.settings.control.law == self.settings.control.law:
            self._law.retune(setup)
        else:
            self._law = make_law(setup)
        self._stepper.retune(setup)
        self._observer.retune(setup)
        self._setup = setup

    def checkpoint(self) -> bytes:
        """All that the controller remembers, its mode included, but not its settings or model."""
        return pack(self._parts(), self._identity())

    def restore(self, checkpoint: bytes) -> None:
        """Raises InputError, and changes nothing, if the checkpoint is damaged or of another controller."""
        unpack(checkpoint, self._parts(), self._identity())

    def _parts(self) -> dict[str, Stateful]:
        return self._observer.parts() | {
            "follower": self._follower,
            "windup": self._windup,
            "modes": self._modes,
            "external": self._external,
            "optimiser": self._optimiser,
            "course": self._course,
            "law": self._law,
            "stepper": self._stepper,
            "guard": self._guard,
        }

    def _identity(self) -> str:
        setup, settings = self._setup, self.settings
        scales = [variable.scale for _, _, variable in settings.variables()]
        shape = (setup.names, settings.sample_time, setup.horizons.model, settings.control.law, settings.estimator)
        model = setup.source if settings.estimator.named else setup.model  # its unmeasured inputs may have states
        return hashlib.sha256(repr((model.fingerprint, scales, shape)).encode()).hexdigest()

    @property
    def settings(self) -> Settings:
        """With every entry so far laid over them."""
        return self._setup.settings

    @property
    def model(self) -> Model:
        return self._setup.source

    @property
    def mode_request(self) -> Mode:
        return self._modes.request

    @property
    def last(self) -> Decision:
        """The latest decision. Before the first there is nothing to show in it but the mode."""
        return self._last or blank_decision(self._setup, self._modes)


def _checked_setup(settings: Settings, model: Model, before: Setup | None) -> Setup:
    if problems := list(mismatches(settings, model)):
        raise InputError(*problems)
    return Setup(settings, model, before)
