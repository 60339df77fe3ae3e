"""Word lattices: on the host, padded for the device, and the recursions over them."""
