"""How fast solutions at a fixed energy grow or decay along a line, a strip or a bar.

`line` and `strip` walk over successive windows, and note the logarithm of a solution's size at the
ends of some stretches. `rates` chooses those stretches, and turns the notes into exponents.
"""
