"""Says what it means to be solved, infeasible or unbounded, and what a solution's derivative is."""
