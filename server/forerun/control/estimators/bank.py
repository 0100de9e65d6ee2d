"""One estimator for each model of the uncertainty set, all fed the same inputs and readings."""

from collections.abc import Callable
from dataclasses import replace

from forerun.arrays import Array
from forerun.control.estimators.estimator import Estimator, Prediction
from forerun.control.memory import State
from forerun.control.setup import Setup
from forerun.control.variants import variant_setups


class Bank(Estimator):
    """It answers as the nominal model's estimator does. `Prediction.state` has the prediction of each, that first."""

    def __init__(self, setup: Setup, make: Callable[[Setup], Estimator]) -> None:
        self._source = setup.source
        self._members = [make(one) for one in (setup, *variant_setups(setup))]

    def retune(self, setup: Setup) -> bool:
        if setup.source is not self._source or setup.settings.control.law != "robust-infinite":
            return False
        setups = (setup, *variant_setups(setup))
        return all(member.retune(one) for member, one in zip(self._members, setups, strict=True))

    def start(self, inputs: Array, y: Array) -> None:
        for member in self._members:
            member.start(inputs, y)

    def advance(self, du: Array, dd: Array) -> None:
        for member in self._members:
            member.advance(du, dd)

    def correct(self, y: Array) -> None:
        for member in self._members:
            member.correct(y)

    def output(self) -> Array:
        return self._members[0].output()

    def predict(self) -> Prediction:
        each = tuple(member.predict() for member in self._members)
        return replace(each[0], state=each)

    def state(self) -> State:
        return {f"{k}.{key}": value for k, member in enumerate(self._members) for key, value in member.state().items()}

    def restore(self, state: State) -> None:
        for k, member in enumerate(self._members):
            member.restore({key.partition(".")[2]: value for key, value in state.items() if key.startswith(f"{k}.")})
