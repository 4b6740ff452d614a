"""Where states can live, and the driver that lets the work follow them."""
