"""The dynamic models of the HVDC and FACTS devices in `grid.devices`."""
