"""One module a study. Each registers its picture with `figures.draw`."""
