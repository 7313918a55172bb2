"""From TOML to checked values: geometry, data and model."""
