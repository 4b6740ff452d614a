"""Wave packets in time, and spectral densities."""
