"""power-grid-model's input data, as arrays or as JSON. The library itself is not needed."""
