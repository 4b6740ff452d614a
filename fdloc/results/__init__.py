"""What the solvers return, and its observables, files and figures."""
