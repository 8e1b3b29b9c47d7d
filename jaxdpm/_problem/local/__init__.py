"""Builds one problem from the agents of all processes, none of whose numbers is sent.

The processes first exchange their agents' sizes and names, which fix the number of variables. Each
then stacks and checks its own agents, and they exchange the kinds and shapes of those stacks. In
the result each array of data is `Held` by its process, and the others know only its shape.
"""
