"""Runs a traced program in several processes, each of which holds a part of its arrays.

Every process traces the whole program from shapes alone. Each entry of each array gets an owner,
and a process computes only what it owns or needs. Where entries of two owners meet, a transfer is
planned. So a process sends nothing but those transfers, and holds no array of another's alone.

| Stage | Module |
|---|---|
| who owns an entry, and how a program says so | `owners` |
| how each primitive passes that on | `rules`, `indexing` |
| a traced program to steps and transfers | `planning`; `steps` defines them |
| dead code, and the joining of transfers | `staging` |
| the compiled segments, and the exchanges between them | `running` |
| the entry point, and its derivative | `together`, `programs` |
| messages and their failures, over one collective | `wire`, `collective` |
| comparing what the processes were given | `agreement`, `descriptions` |

It knows no optimization.
"""
