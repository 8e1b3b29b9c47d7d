"""Host drivers over the loop: batches, sweeps, devices, storage and tuning."""
