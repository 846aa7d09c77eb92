"""The report of a grid: three studies on one HTML page."""
