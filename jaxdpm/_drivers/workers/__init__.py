"""A worker feeds the jobs of a sweep or a batch to one core or device."""
