"""Forward models, decomposition, and the maps made from it."""
