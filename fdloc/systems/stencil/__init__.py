"""Matrix-free operators and multigrid on a box, or on a window of one."""
