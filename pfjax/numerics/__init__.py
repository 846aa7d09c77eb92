"""Assembly, Newton and implicit derivatives. Nothing here knows of power systems."""
