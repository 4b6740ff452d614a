"""Values on the ε-cells that are drawn, read or computed where they are needed, and never held."""
