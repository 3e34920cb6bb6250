"""Array helpers, loops under `vmap`, sharding and precision."""
