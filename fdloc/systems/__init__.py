"""The operators of a problem: matrix-free on a box or a window, assembled on a mesh."""
