"""From a TOML or JSON description to a `Description`; the built-in examples."""
