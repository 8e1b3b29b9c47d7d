"""These drivers run the solver from the host: batches, sweeps, devices and tuning."""
