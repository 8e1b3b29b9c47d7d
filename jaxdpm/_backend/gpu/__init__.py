"""This target makes a whole solve one kernel, in which a group of threads runs each job.

| Module | Job |
|---|---|
| `compiler` | the passes in their order |
| `layout` | which loops the threads share out, and where arrays live |
| `threads` | the control flow: jobs, blocks of steps and other loops |
| `phases`, `sums` | the loops over arrays in memory, and long sums in them |
| `barriers` | where threads must wait for one another |
| `unrolling` | a step in registers, as the instructions of one thread |
| `trips` | how many agents a thread then holds, and the order of those instructions |
| `registers` | the loop around such a step |
| `instructions`, `module` | LLVM IR that only a GPU has, and the kernel's first lines |
| `linalg` | factorizations, since a kernel cannot call LAPACK |
| `ptx` | PTX, and its launch by XLA |
| `probes` | small kernels that check a card before the first real launch |
"""
