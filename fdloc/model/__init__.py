"""What is solved: boxes, coefficients, the UFL forms and Firedrake's meshes."""
