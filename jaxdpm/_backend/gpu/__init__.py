"""This target makes a whole solve one kernel, with a thread for each agent.

| Module | Job |
|---|---|
| `compiler` | the passes in their order |
| `layout` | which loops the threads share out, and where arrays live |
| `threads` | the kernel's LLVM IR |
| `barriers` | where threads must wait for one another |
| `linalg` | factorizations, since a kernel cannot call LAPACK |
| `ptx` | PTX, and its launch by XLA |
"""
