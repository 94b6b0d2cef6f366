"""One chain's latent values."""

import copy
from typing import Any

from torch import Tensor

from pyro_rffhsmm.sweep.tracing.program import Execution, Program
from pyro_rffhsmm.sweep.tracing.recorder import Values


class Chain:
    """The latent values and tuning of one chain, with the model's last execution."""

    def __init__(self, program: Program, values: Values, tuning: dict[str, Any]) -> None:
        self.program, self.values, self.tuning = program, dict(values), dict(tuning)
        self._run: Execution | None = None
        self._stale = True

    @classmethod
    def at(cls, program: Program, run: Execution) -> "Chain":
        """An untuned chain at the values of an execution, which it need not repeat."""
        chain = cls(program, run.latent(), {})
        chain._run, chain._stale = run, False
        return chain

    def set(self, name: str, value: Tensor) -> None:
        old = self.values[name]
        self.values[name], self._stale = value.to(old.dtype).reshape(old.shape), True

    def current(self) -> Execution:
        """The execution at the present values."""
        if self._run is None or self._stale:
            self._run, self._stale = self.program.run(self.values), False
        return self._run

    def last(self) -> Execution:
        """The last execution, which serves an update that reads nothing changed since."""
        return self.current() if self._run is None else self._run

    def copy(self) -> "Chain":
        other = copy.copy(self)
        other.values, other.tuning = dict(self.values), dict(self.tuning)
        return other
