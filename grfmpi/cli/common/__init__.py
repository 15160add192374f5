"""What the commands share. Only `options` and `values` may be imported before MPI starts."""
