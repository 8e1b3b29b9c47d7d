"""Runs one process's part of a staged program. Python takes the loops that hold an exchange.

All processes compute the common values themselves, and follow them through the same loops. Unlike
processors may round them differently. So each exchange carries a checksum of them, and if those
differ the run starts again, with all taking the first process's values.
"""

import contextlib
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._jax.settings import own_settings
from jaxdpm._processes.staging import Control, Exchange, Readers, Segment, Staged
from jaxdpm._processes.steps import Branch, Transfer, Value, Variable
from jaxdpm._processes.wire import RoundingError, Wire

STEPS = "the steps of a solve"

Values = dict[Variable, Any]
Runner = Callable[[Values], None]


def _has_bytes(variable: Variable) -> bool:
    """A JAX key has none. It is exact in any case."""
    return not jnp.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)


@own_settings()
def _natively(function: Callable[..., Any], *arrays: Any) -> Any:
    """There are hundreds of small segments, which XLA takes three times as long to compile."""
    return natively(lambda: function(*arrays), is_enabled())


class Run:
    """Compiles each segment when it is first reached."""

    def __init__(self, program: Staged, readers: Readers, wire: Wire) -> None:
        self.program, self.readers, self.wire = program, readers, wire
        self._runners: dict[Any, Runner] = {}
        self._checksum = 0

    def __call__(self, inputs: Values) -> list[Any]:
        """Returns the results, with None for those of which this process holds nothing."""
        if self.wire.rounds_alike:
            with contextlib.suppress(RoundingError):
                return self._attempt(inputs)
        self.wire.rounds_alike = False
        return self._attempt(inputs)

    def _attempt(self, inputs: Values) -> list[Any]:
        self._checksum = 0
        results = self._block(self.program, inputs)
        self.wire.gather(STEPS, b"", self._checksum)
        return results

    def _needs(self, variable: Variable) -> bool:
        return bool(self.readers[variable] >> self.wire.me & 1)

    def _read(self, value: Value, values: Values) -> Any:
        if not value.owners.is_held_by(self.wire.me):
            return None
        return values.get(value.variable, value.variable.constant)

    def _block(self, block: Staged, around: Values) -> list[Any]:
        values = {variable: around[variable] for variable in block.free if variable in around}
        for stage in block.stages:
            if isinstance(stage, Control):
                self._control(stage, values)
                continue
            if stage not in self._runners:
                self._runners[stage] = self._runner(stage)
            self._runners[stage](values)
        return [self._read(value, values) for value in block.results]

    def _control(self, control: Control, values: Values) -> None:
        step = control.step

        def keep(results: Sequence[Any]) -> None:
            pairs = zip(step.outputs, results, strict=True)
            values.update((variable, x) for variable, x in pairs if x is not None)

        if isinstance(step, Branch):
            index = np.clip(int(self._read(step.index, values)), 0, len(control.blocks) - 1)
            return keep(self._block(control.blocks[index], values))
        keep([self._read(value, values) for value in step.inputs])
        while self._block(control.blocks[0], values)[0]:
            keep(self._block(control.blocks[1], values))

    def _runner(self, stage: Segment | Exchange) -> Runner:
        return self._segment(stage) if isinstance(stage, Segment) else self._exchange(stage)

    def _segment(self, segment: Segment) -> Runner:
        me = self.wire.me
        operations = [step for step in segment.operations if any(map(self._needs, step.outputs))]
        outputs = [x for x in segment.outputs if segment.is_common or self._needs(x)]
        if not outputs:
            return lambda _: None

        def traced(inputs: list[Variable], *arrays: Any) -> list[Any]:
            values = dict(zip(inputs, arrays, strict=True))

            def read(variable: Variable) -> Any:
                if variable not in values:
                    values[variable] = variable.computed(read)
                return values[variable]

            def operand(value: Value) -> Any:
                aval = value.aval
                is_held = value.owners.is_held_by(me)
                return read(value.variable) if is_held else jnp.zeros(aval.shape, aval.dtype)

            for step in operations:
                results = step.apply(me, list(map(operand, step.inputs)))
                values.update(zip(step.outputs, results, strict=True))
            return [values[variable] for variable in outputs]

        held = [x for step in operations for x in step.inputs if x.owners.is_held_by(me)]
        made = {variable for step in operations for variable in step.outputs}
        sources = (source for value in held for source in value.variable.sources)
        inputs = [source for source in dict.fromkeys(sources) if source not in made]
        compiled = jax.jit(functools.partial(_natively, functools.partial(traced, inputs)))
        checked = list(filter(_has_bytes, outputs)) if segment.is_common else []

        def run(values: Values) -> None:
            results = compiled(*[values[variable] for variable in inputs])
            values.update(zip(outputs, results, strict=True))
            if checked:
                self._agree_on(checked, values)

        return run

    def _agree_on(self, variables: list[Variable], values: Values) -> None:
        arrays = [np.asarray(values[variable]) for variable in variables]
        data = b"".join(array.tobytes() for array in arrays)
        if self.wire.rounds_alike:
            self._checksum = zlib.crc32(data, self._checksum)
        else:
            first = self.wire.gather(STEPS, data * (self.wire.me == 0))[0]
            arrays = _unpacked(first, [(array.dtype, array.shape) for array in arrays])
        values.update(zip(variables, arrays, strict=True))

    def _exchange(self, exchange: Exchange) -> Runner:
        me, processes = self.wire.me, range(self.wire.count)

        def parts(sender: int, receiver: int) -> list[tuple[Transfer, np.ndarray]]:
            wanted = [t for t in exchange.transfers if self.readers[t.output] >> receiver & 1]
            pairs = [(transfer, transfer.places(sender, receiver)) for transfer in wanted]
            return [(transfer, places) for transfer, places in pairs if places.size]

        sent = [parts(me, other) for other in processes]
        heard = [parts(other, me) for other in processes]
        layouts = [[(t.output.aval.dtype, at.shape) for t, at in each] for each in heard]
        wanted = [transfer for transfer in exchange.transfers if self._needs(transfer.output)]

        def run(values: Values) -> None:
            def own(transfer: Transfer) -> np.ndarray:
                value, aval = self._read(transfer.source, values), transfer.output.aval
                return (
                    np.zeros(aval.shape, aval.dtype)
                    if value is None
                    else np.asarray(value, aval.dtype)
                )

            messages = [b"".join(own(t).take(at).tobytes() for t, at in each) for each in sent]
            answers = self.wire.exchange(STEPS, messages, self._checksum)
            new = {t: np.array(own(t), order="C") for t in wanted if not t.combine}
            # In the order of the processes, so that all get the same bits.
            for each, answer, layout in zip(heard, answers, layouts, strict=True):
                for (transfer, at), part in zip(each, _unpacked(answer, layout), strict=True):
                    if not transfer.combine:
                        new[transfer].put(at, part)
                        continue
                    part = part.reshape(transfer.output.aval.shape)
                    with np.errstate(all="ignore"):
                        new[transfer] = (
                            transfer.combine(new[transfer], part) if transfer in new else part
                        )
            values.update((transfer.output, array) for transfer, array in new.items())

        return run


def _unpacked(data: bytes, layout: Sequence[tuple[Any, tuple[int, ...]]]) -> list[np.ndarray]:
    arrays, start = [], 0
    for dtype, shape in layout:
        arrays.append(np.ndarray(shape, dtype, data, start).copy())
        start += arrays[-1].nbytes
    return arrays
