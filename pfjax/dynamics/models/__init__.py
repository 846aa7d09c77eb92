"""The models that come with pfjax. `pfjax.dynamics` lists them."""
