"""Head motion and eddy currents.

The way in is `registration.register_model`, which aligns each shell within itself (`groupwise`) and then to b=0
(`pairwise`). `transforms` defines the geometry.
"""
