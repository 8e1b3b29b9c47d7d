"""Draws one program from a seed, and checks its native code and its digest."""

from unittest import mock

import jax
import numpy as np

from jaxdpm._backend import Batch
from jaxdpm._backend.cpu import compiler, runtime
from jaxdpm._jax.equations import executed, opened
from jaxdpm._terms.programs import trace
from tests.fuzzer.drafts import TYPES, Draft, numbers
from tests.fuzzer.operations import add
from tests.helpers.guards import optimized

JOBS, INPUTS, OPERATIONS = 6, 4, 7


class Case:
    def __init__(self, seed):
        random = np.random.default_rng([seed, 1])
        shape = tuple(random.integers(1, 6, 2).tolist())
        self.seed, self.random, self.tags = seed, random, {}
        self.is_mapped = [True, *(random.random(INPUTS - 1) < 0.7).tolist()]
        self.inputs = [
            numbers(random, (JOBS,) * mapped + shape, TYPES[random.integers(len(TYPES))])
            for mapped in self.is_mapped
        ]

    def job(self, k):
        return [
            x[k] if mapped else x for x, mapped in zip(self.inputs, self.is_mapped, strict=True)
        ]

    def function(self, changed=None, keeps_all=True):
        def program(*inputs):
            draft = Draft(self.seed, inputs, self.tags, changed)
            for _ in range(OPERATIONS):
                add(draft)
            # A value that is no output may be fused into its readers.
            exact = draft.values[INPUTS:] if keeps_all else draft.values[-2:]
            return exact, draft.rounded

        return program

    def check_results(self):
        """Returns the names of the primitives that it ran."""
        function = self.function(keeps_all=self.random.random() < 0.4)
        plain, traced = jax.jit(function), jax.make_jaxpr(function)(*self.job(0))
        batch = Batch(JOBS, (False,) * len(traced.consts) + tuple(self.is_mapped))
        width = int(self.random.choice([1, 2, 4, 8]))
        lanes = mock.patch.object(compiler, "width_for", lambda *_: width)
        with lanes, optimized(self.random.random() < 0.5):
            code = runtime.load(compiler.compile_program(opened(traced), [batch], 2, 1e9))
        results = jax.jit(lambda *operands: code(*operands))(*traced.consts, *self.inputs)
        for job in range(JOBS):
            exact, rounded = plain(*self.job(job))
            for k, (found, right) in enumerate(zip(results, exact + rounded, strict=True)):
                where = f"result {k} of seed {self.seed}, in job {job} and {width} lanes"
                _compare(np.asarray(found)[job], np.asarray(right), k < len(exact), where)
        return {equation.primitive.name for equation in executed(traced.eqns)}

    def digest(self, changed=None):
        program = trace(self.function(changed), self.job(0), lambda _: False, object())[0]
        return program.digest, program.unread

    def text(self, changed=None):
        return jax.jit(self.function(changed)).lower(*self.job(0)).as_text()

    def check_digest(self, changes=1):
        """Two programs may share one only if JAX lowers them to the same text. Returns it."""
        digest = self.digest()
        for k in self.random.permutation(len(self.tags))[:changes]:
            changed, is_hidden = list(self.tags.items())[k]
            if self.digest(changed) == digest:
                where = f"choice {k} of seed {self.seed} leaves the digest as it was"
                assert self.text(changed) == self.text(), where
                assert not is_hidden or self._slopes(changed) == self._slopes(), where
        return digest

    def _slopes(self, changed=None):
        """Returns the text of the reverse derivative, or None if there is none."""

        def pulled(*inputs):
            def floats(*own):
                results = jax.tree.leaves(self.function(changed)(*own))
                return [x for x in results if x.dtype.kind == "f"]

            results, pull = jax.vjp(floats, *inputs)
            return [x for x in pull(results) if x.dtype.kind == "f"]

        try:
            return jax.jit(pulled).lower(*self.job(0)).as_text()
        except (ValueError, NotImplementedError):
            return None


def _compare(found, right, is_exact, where):
    assert found.dtype == right.dtype, where
    if not is_exact:
        limit = 500 * np.finfo(right.dtype).eps
        return np.testing.assert_allclose(found, right, limit, limit, err_msg=where)
    np.testing.assert_array_equal(found, right, err_msg=where)
    if right.dtype.kind == "f":
        signs = (np.signbit(x) & (x == 0) for x in (found, right))
        np.testing.assert_array_equal(*signs, err_msg=f"the signs of zeros in {where}")
