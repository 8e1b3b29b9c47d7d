import sys

import jax

from jaxdpm._backend.translation.primitives import RULES
from tests.fuzzer.checks import Case

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # for XLA's part, which it halves
seeds, seen, digests, failures = range(*map(int, sys.argv[1:])), set(), set(), 0
for seed in seeds:
    try:
        seen |= (case := Case(seed)).check_results()
        digests.add(case.check_digest())
    except Exception as error:
        failures += 1
        print(f"seed {seed}: {error!r:.500}", flush=True)
    if seed % 50 == 0:
        jax.clear_caches()
print(f"{failures} of {len(seeds)} programs failed, and the rest have {len(digests)} digests")
print("primitives that none held:", sorted(set(RULES) - seen))
sys.exit(int(len(digests) < len(seeds)))
